# Only other Cython modules use this one: see cext/transfer.pxd.
