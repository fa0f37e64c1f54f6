# Only other Cython modules use this one: see cext/preamble.pxd.
