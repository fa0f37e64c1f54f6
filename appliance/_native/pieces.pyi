# Only other Cython modules use this one: see cext/pieces.pxd.
