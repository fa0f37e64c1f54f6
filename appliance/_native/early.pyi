# Only other Cython modules use this one: see cext/early.pxd.
