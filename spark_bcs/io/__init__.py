"""Reading inputs and writing outputs, on any file system that Spark reaches."""
