"""Line shapes, one to a file."""
