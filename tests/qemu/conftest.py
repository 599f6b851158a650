# The guest's tests format drives by name, so they are never collected on the host.
collect_ignore = ["guest"]
