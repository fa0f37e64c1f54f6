# Only other Cython modules use this one: see cext/fragments.pxd.
