#!/bin/bash
# Installs what is missing on a Debian machine that has Rust, then runs every test.
# Needs root or sudo, for apt and for the tests that ask the kernel's ext4 for its opinion.
#
#   scripts/test.sh            install, then test
#   scripts/test.sh --install  only install
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin"

packages=(
    acl android-sdk-libsparse-utils attr bmap-tools bsdutils btrfs-progs build-essential
    busybox-static bzip2 cpmtools cryptsetup-bin desktop-file-utils dmsetup dosfstools e2fsprogs
    erofs-utils exfat-fuse exfatprogs fakeroot fatattr fdisk fuse3 gddrescue gdisk genisoimage git
    keyutils kmod libacl1-dev libarchive-tools libglib2.0-bin lvm2 mount mtools ntfs-3g pkg-config
    python3 python3-venv qemu-utils quota rsync shared-mime-info shellcheck sleuthkit sqlite3
    squashfs-tools strace udftools uidmap user-mode-linux util-linux wimtools xfsprogs xorriso xxd
    xz-utils zip zstd
)
crates=(fsx@0.3.2 pjdfstest@0.2.2)

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

install_packages() {
    local package missing=()
    for package in "${packages[@]}"; do
        if [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" != installed ]; then
            missing+=("$package")
        fi
    done
    if [ ${#missing[@]} -gt 0 ]; then
        as_root apt-get update -q
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qy --no-install-recommends "${missing[@]}"
    fi
}

# Installing mdadm would bring in udev and change how the machine boots, so it is only unpacked.
unpack_mdadm() {
    local folder=$PWD/target/mdadm
    if ! PATH="$PATH:$folder/sbin:$folder/usr/sbin" command -v mdadm >/dev/null; then
        mkdir -p "$folder"
        as_root apt-get update -q
        (cd "$folder" && apt-get download -q mdadm && dpkg-deb -x mdadm_*.deb .)
    fi
}

install_crates() {
    local crate installed
    installed=$(cargo install --list)
    for crate in "${crates[@]}"; do
        if ! grep -qxF "${crate/@/ v}:" <<<"$installed"; then
            cargo install --locked --debug "$crate"
        fi
    done
}

install_packages
unpack_mdadm
install_crates
if [ "${1:-}" = --install ]; then
    exit
fi

# Cargo builds as the caller. Only the test programs run as root.
runner=()
if [ "$(id -u)" != 0 ]; then
    runner=(--config "target.'cfg(unix)'.runner = ['sudo', '-E', 'env', 'PATH=$PATH']")
fi
cargo test --locked --no-fail-fast "${runner[@]}"

# The binary that the tests just built, which saves a second build.
export PLATTERFS=${CARGO_TARGET_DIR:-target}/debug/platterfs
for format in fat32 exfat ext2 ext4; do
    XFSTESTS_DIR='' scripts/conformance.sh "$format"
done
