#!/bin/bash
# Builds a Debian package in target/deb (or $DEB_DIR), and prints its path. Needs dpkg-dev.
#
#   packaging/deb.sh [BINARY]
#
# Without BINARY, a release build is made. $DEB_MAINTAINER fills the Maintainer field.
set -euo pipefail
umask 022

top=$(dirname "$(realpath "$0")")/..
out=$(realpath -m "${DEB_DIR:-$top/target/deb}")
maintainer=${DEB_MAINTAINER:-The platterfs project <platterfs@example.invalid>}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/platterfs
binary=$root/usr/bin/platterfs
doc=$root/usr/share/doc/platterfs

STAGING=1 "$top/packaging/install.sh" "$root/usr" "$@" >&2
strip --remove-section=.comment "$binary"
version=$("$binary" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)

mkdir -p "$doc" "$root/DEBIAN" "$out"
cp -r "$top/README.md" "$top/docs" "$doc"
{
    echo 'platterfs is under the MIT licence below or, at your choice, the Apache licence 2.0,'
    echo 'which is in /usr/share/common-licenses/Apache-2.0.'
    echo
    cat "$top/LICENSE-MIT"
} >"$doc/copyright"
printf 'platterfs (%s) unstable; urgency=medium\n\n  * Version %s.\n\n -- %s  %s\n' \
    "$version" "$version" "$maintainer" "$(date -uR -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")" \
    >"$doc/changelog"
gzip -9n "$doc/changelog" "$root"/usr/share/man/man?/*
chmod -R u=rwX,go=rX "$doc"

touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$binary" | cut -d = -f 2-)
cat >"$root/DEBIAN/control" <<EOF
Package: platterfs
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk --apparent-size "$root/usr" | cut -f 1)
Depends: fuse3, $libraries
Recommends: xdg-utils
Suggests: zenity
Section: otherosfs
Priority: optional
Description: mount, build, check and edit FAT and ext images without root
 platterfs mounts FAT12, FAT16, FAT32, ext2, ext3 and ext4 volumes read-write
 through FUSE. Without a mount it makes, checks, repairs and defragments them,
 and copies files in and out.
EOF
(cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)

package=$out/platterfs_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
