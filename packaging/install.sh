#!/bin/bash
# Installs platterfs with its mount helpers, desktop entry, man pages and completions.
#
#   packaging/install.sh PREFIX [BINARY]
#
# PREFIX is /usr, ~/.local or a staging folder. Without BINARY, a release build is made.
set -euo pipefail
umask 022

if [ $# -lt 1 ] || [ $# -gt 2 ] || [[ $1 == -* ]]; then
    echo "usage: $0 PREFIX [BINARY]" >&2
    exit 2
fi
here=$(dirname "$(realpath "$0")")
prefix=$(realpath -m "$1")
share=$prefix/share

if [ $# = 2 ]; then
    install -D -m 755 "$2" "$prefix/bin/platterfs"
else
    cargo install --locked --force --no-track --path "$here/.." --root "$prefix"
fi

# The binary acts as a helper when it is called by a helper's name.
mkdir -p "$prefix/sbin"
ln -sf ../bin/platterfs "$prefix/sbin/mount.fuse.platterfs"
ln -sf ../bin/platterfs "$prefix/sbin/umount.fuse.platterfs"

"$prefix/bin/platterfs" generate "$share"
install -D -m 644 -t "$share/man/man8" "$here/mount.fuse.platterfs.8"
echo '.so man8/mount.fuse.platterfs.8' >"$share/man/man8/umount.fuse.platterfs.8"
install -D -m 644 -t "$share/applications" "$here/platterfs.desktop"
install -D -m 644 -t "$share/mime/packages" "$here/platterfs.xml"

# A package leaves this to the triggers of its package manager.
if [ -z "${STAGING:-}" ]; then
    if command -v update-mime-database >/dev/null; then
        update-mime-database "$share/mime"
    fi
    if command -v update-desktop-database >/dev/null; then
        update-desktop-database "$share/applications"
    fi
fi
