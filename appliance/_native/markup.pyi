# Only other Cython modules use this one: see cext/markup.pxd.
