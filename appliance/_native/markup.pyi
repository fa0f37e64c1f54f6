# Only other Cython modules use this one: see cext/dots.pxd.
