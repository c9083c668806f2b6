# shellcheck shell=bash
# Makes every image with the formats' own tools. Each volume gets `file`, and its own name in `name`.
fill() {
    mkdir -p /run/tree
    cp file /run/tree
    echo "$2" >/run/tree/name
    mke2fs -qF -t ext4 -b 4096 -N 32 -L "$2" -d /run/tree "$1"
}
volume() { lvcreate -qqy -Wn -Zn "$@"; }
encrypt() { cryptsetup luksFormat -q -d key "$@"; }
pbkdf2=(--pbkdf pbkdf2 --pbkdf-force-iterations 1000)
small=(--luks2-keyslots-size 512k --offset 2048)

# lvm.img: a volume group on three partitions. The third holds no metadata.
pvcreate -qq /dev/ubda1 /dev/ubda2
pvcreate -qq --metadatacopies 0 /dev/ubda3
vgcreate -qq -s 1M vg /dev/ubda1 /dev/ubda2 /dev/ubda3
volume -n root -l 3 vg /dev/ubda2
volume -n striped -l 8 -i 2 -I 16k vg /dev/ubda1 /dev/ubda2
lvextend -qq -l +3 vg/root /dev/ubda3
lvextend -qq -l +4 vg/root /dev/ubda1
volume -n origin -l 4 vg /dev/ubda1
volume -n blank -l 6 -i 3 vg
for name in root striped origin; do fill /dev/mapper/vg-$name $name; done
lvcreate -qqy -s -n snap -l 1 vg/origin /dev/ubda1
volume -an --type raid1 -m 1 -n twin -l 1 vg
vgchange -qq -an vg

# server.img: an EFI partition, and LVM inside LUKS2 with Argon2 and large sectors.
mkfs.fat -n EFI /dev/ubdb1 >/dev/null
encrypt --label vault --pbkdf argon2id --pbkdf-memory 1024 --pbkdf-force-iterations 4 \
    --sector-size 4096 "${small[@]}" /dev/ubdb2
unlock /dev/ubdb2 server
vgcreate -qq -s 1M inner /dev/mapper/server
volume -n root -l 8 inner
fill /dev/mapper/inner-root secret
vgchange -qq -an inner
cryptsetup close server

luks() {
    encrypt "${@:3}" "$1"
    unlock "$1" plain
    fill /dev/mapper/plain "$2"
    cryptsetup close plain
}
luks /dev/ubdc luks1-xts --type luks1 --pbkdf-force-iterations 1000 -s 256 --hash sha512
luks /dev/ubdd luks1-cbc --type luks1 --pbkdf-force-iterations 1000 -s 128 --hash sha1 \
    -c aes-cbc-essiv:sha256
luks /dev/ubde luks2-cbc-4k "${pbkdf2[@]}" "${small[@]}" -c aes-cbc-essiv:sha256 --sector-size 4096
luks /dev/ubdf luks2-xts-4k --pbkdf argon2i --pbkdf-memory 256 --pbkdf-force-iterations 4 \
    "${small[@]}" --sector-size 4096

array() { mdadm --create /dev/md0 --run --quiet --assume-clean -n 2 "$@"; }
mirror() {
    array --level 1 --metadata "$2" "$1" missing
    fill /dev/md0 "md$2"
    mdadm --stop --quiet /dev/md0
}
mirror /dev/ubdg 0.90
mirror /dev/ubdh 1.0
mirror /dev/ubdi 1.1
mirror /dev/ubdj 1.2

# nas.img: LVM on both halves of a mirror, of which the first drops out, and then a RAID0.
array --level 1 --metadata 1.0 /dev/ubdk1 /dev/ubdk2
vgcreate -qq -s 1M nas /dev/md0
volume -n share -l 4 nas
fill /dev/mapper/nas-share stale
mdadm --quiet /dev/md0 --fail /dev/ubdk1
fill /dev/mapper/nas-share current
vgchange -qq -an nas
mdadm --stop --quiet /dev/md0
array --level 0 --metadata 1.2 /dev/ubdk3 /dev/ubdk4
mdadm --stop --quiet /dev/md0
sync /dev/ubd?
