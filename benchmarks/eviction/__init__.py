"""What a full cache keeps."""
