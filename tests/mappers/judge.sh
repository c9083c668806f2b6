# shellcheck shell=bash
# Has Linux open what platterfs wrote, and prints the name of each volume that is sound.
judge() {
    if [ "$(blkid -p -o value -s TYPE "$1")" = vfat ]; then
        fsck.fat -n "$1" >&2
    else
        e2fsck -fn "$1" >&2
    fi
    mount -n -o ro "$1" /run/m
    cmp payload /run/m/new
    [ ! -e /run/m/file ] || cmp file /run/m/file
    umount -n /run/m
    echo "$2"
}
unlock /dev/ubdb2 server
vgchange -qq -ay inner
lvchange -qq -ay vg/root vg/striped vg/blank
vgck vg inner
for name in vg-root vg-striped vg-blank inner-root; do judge /dev/mapper/$name $name; done
for disk in c d e; do
    unlock /dev/ubd$disk $disk
    judge /dev/mapper/$disk ubd$disk
done
