#!/bin/sh
# LuCI caches its menu, and rpcd its permissions.
rm -f "${IPKG_INSTROOT:-}"/tmp/luci-indexcache*
"${IPKG_INSTROOT:-}/etc/init.d/rpcd" reload 2>/dev/null
exit 0
