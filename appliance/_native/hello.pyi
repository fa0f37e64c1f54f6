# Only other Cython modules use this one: see cext/hello.pxd.
