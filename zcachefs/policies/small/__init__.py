"""The parts that the small-object stores share: buffers, pages, runs, filters and voids."""
