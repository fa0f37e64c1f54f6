# Only other Cython modules use this one: see cext/hosts.pxd.
