# Only other Cython modules use this one: see cext/table.pxd.
