"""The objects of a lake, in a folder or in an object store. It does not know what they hold."""
