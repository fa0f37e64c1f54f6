# Only other Cython modules use this one: see cext/verdicts.pxd.
