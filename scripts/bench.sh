#!/usr/bin/env bash
# Times platterfs against its peers and prints Markdown tables. Try --help; the method is in
# docs/reference/performance.md. Set PLATTERFS to time a binary other than this checkout's release build.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
export PATH="$PATH:/usr/sbin:/sbin"

missing=()
for pair in python3:python3 fusermount3:fuse3 mkfs.fat:dosfstools mcopy:mtools mke2fs:e2fsprogs \
    fuse2fs:fuse2fs fusefat:fusefat mkfs.exfat:exfatprogs mount.exfat-fuse:exfat-fuse \
    fuseiso:fuseiso xorriso:xorriso \
    unsquashfs:squashfs-tools squashfuse:squashfuse fsck.erofs:erofs-utils zip:zip unzip:unzip \
    mkfs.xfs:xfsprogs mkfs.btrfs:btrfs-progs ntfs-3g:ntfs-3g \
    git:git rsync:rsync sqlite3:sqlite3 \
    genimage:genimage /usr/bin/time:time zstd:zstd; do
    command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
done
if ((${#missing[@]})); then
    if ((EUID)); then
        echo "bench.sh: first run: sudo apt-get install ${missing[*]}" >&2
        exit 1
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qqy --no-install-recommends "${missing[@]}" >&2
fi

if [[ -z ${PLATTERFS:-} ]]; then
    cargo build --quiet --release --manifest-path "$root/Cargo.toml"
    export PLATTERFS=${CARGO_TARGET_DIR:-$root/target}/release/platterfs
fi
exec python3 -B "$root/scripts/bench/main.py" "$@"
