#!/bin/bash
# Proves that `platterfs run` can install a kernel in a GRUB image: it runs update-initramfs with
# MODULES=dep and update-grub in a new Debian disk, and boots that under QEMU with OVMF.
#
# On Debian: apt-get install mmdebstrap qemu-system-x86 ovmf
# It needs a Debian mirror, and root or subordinate ids. Set SUITE or MIRROR to choose others, and
# PLATTERFS to use a binary other than this checkout's.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
export PATH="$PATH:/usr/sbin:/sbin"
firmware=/usr/share/OVMF/OVMF_CODE_4M.fd
uuid=5f1c3e0a-7b42-4d19-9c66-0e8a2d4b7f31

fail() {
    echo "boot-grub.sh: $1" >&2
    exit 1
}

for needed in "$firmware" /usr/bin/mmdebstrap /usr/bin/qemu-system-x86_64; do
    [ -e "$needed" ] || fail "$needed is missing: see the top of this script"
done
if [ -z "${PLATTERFS:-}" ]; then
    cargo build --quiet --manifest-path "$root/Cargo.toml"
    PLATTERFS=${CARGO_TARGET_DIR:-$root/target}/debug/platterfs
fi
binary=$(realpath "$PLATTERFS")
platterfs() { "$binary" "$@"; }
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

mmdebstrap --quiet --variant=apt --include=initramfs-tools,grub2-common,grub-efi-amd64-bin,e2fsprogs \
    "${SUITE:-stable}" root.tar ${MIRROR:+"$MIRROR"}
truncate -s 2G disk.img
printf '%s\n' 'label: gpt' ,32M,U ,,L | sfdisk -q disk.img
platterfs mkfs --partition 1 --type fat16 --label ESP disk.img
platterfs mkfs --partition 2 --type ext4 --uuid "$uuid" --from root.tar disk.img

write() { platterfs put -i disk.img - "$1"; }
platterfs mkdir -i -p disk.img /boot/efi /boot/grub
printf '%s\n' "UUID=$uuid / ext4 defaults 0 1" 'LABEL=ESP /boot/efi vfat defaults 0 2' | write /etc/fstab
echo MODULES=dep | write /etc/initramfs-tools/conf.d/modules
printf '%s\n' GRUB_TIMEOUT=0 'GRUB_CMDLINE_LINUX="console=ttyS0 rw panic=-1 init=/report"' | write /etc/default/grub
printf '%s\n' "search --fs-uuid --set=root $uuid" 'configfile /boot/grub/grub.cfg' >early.cfg
write /report <<'INIT'
#!/bin/sh
cat /proc/cmdline >/booted
sync
echo o >/proc/sysrq-trigger
sleep 60
INIT
platterfs chmod -i disk.img 755 /report

# The loader is made before the kernel is installed, as in an image that is being upgraded.
platterfs run --bind early.cfg:/early.cfg:ro disk.img -- sh -ec '
    mkdir -p /boot/efi/EFI/BOOT
    grub-mkstandalone -O x86_64-efi --modules=part_gpt --locales= --themes= \
        -o /boot/efi/EFI/BOOT/BOOTX64.EFI boot/grub/grub.cfg=/early.cfg
    update-grub
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qqy --no-install-recommends linux-image-cloud-amd64
    update-grub
    ! lsinitramfs /boot/initrd.img-* | grep platterfs'

platterfs ls -iR --json disk.img / >files.json
if grep -e platterfs -e '"/early.cfg"' files.json; then
    fail 'the run left files behind'
fi
platterfs fsck --all disk.img

cp "${firmware/CODE/VARS}" vars.fd
timeout "${BOOT_SECONDS:-600}" qemu-system-x86_64 -machine q35 -accel kvm -accel tcg -m 768 -nic none -nographic \
    -no-reboot -drive "if=pflash,format=raw,readonly=on,file=$firmware" -drive if=pflash,format=raw,file=vars.fd \
    -drive if=virtio,format=raw,file=disk.img </dev/null >console 2>&1 || true
if ! platterfs cat -i disk.img /booted | grep "root=UUID=$uuid"; then
    tail -n 30 console >&2
    fail 'the image did not boot'
fi
