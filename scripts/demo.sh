#!/bin/bash
# Builds platterfs, makes an image, mounts it, uses it, unmounts it and checks it.
#
#   scripts/demo.sh [fat32|ext4|...]...
set -euo pipefail
cd "$(dirname "$0")/.."
project=$PWD

cargo build --release --locked
PATH="$(realpath "${CARGO_TARGET_DIR:-target}")/release:$PATH:/usr/sbin:/sbin"

# Root can mount without fusermount3.
if [ "$(id -u)" != 0 ] && ! command -v fusermount3 >/dev/null; then
    echo "Installing fuse3, which lets an ordinary user mount."
    sudo apt-get update -q
    sudo apt-get install -qy fuse3
fi

scratch=$(mktemp -d)
clean_up() {
    if mountpoint -q "$scratch/disk"; then
        platterfs unmount "$scratch/disk"
    fi
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
cd "$scratch"
mkdir disk
cp -r "$project/src" src

show() {
    printf '\n$ %s\n' "$*"
    "$@"
}

[ $# -gt 0 ] || set -- fat32 ext4
for type in "$@"; do
    image=$type.img
    show platterfs mkfs --type "$type" --size 64M --label DEMO "$image"
    show platterfs mount "$image" disk
    show cp -r src disk/
    show mv disk/src "disk/Source code"
    show ls -l "disk/Source code"
    show diff -r src "disk/Source code"
    show df -h disk
    show platterfs unmount disk
    show platterfs fsck "$image"
    show platterfs ls -l "$image" /

    checker=(e2fsck -fn)
    if [[ ${type,,} == *fat* ]]; then
        checker=(fsck.fat -n)
    fi
    if command -v "${checker[0]}" >/dev/null; then
        show "${checker[@]}" "$image"
    fi
done
printf '\nAll went well.\n'
