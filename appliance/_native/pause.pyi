# Only other Cython modules use this one: see cext/pause.pxd.
