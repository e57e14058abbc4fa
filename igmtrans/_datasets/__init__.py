"""The bundled data, and the data set of the 2011 program."""
