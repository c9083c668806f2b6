#!/bin/bash
# Functions for a guest in which /dev/mapper/card is /dev/ubda behind dm-dust.

CARD=/dev/mapper/card
export DM_DISABLE_UDEV=1
insmod /usr/lib/uml/modules/*/kernel/drivers/md/dm-mod.ko
insmod /usr/lib/uml/modules/*/kernel/drivers/md/dm-dust.ko
dmsetup create card --table "0 $(blockdev --getsz /dev/ubda) dust /dev/ubda 0 512"
dmsetup mknodes
dmsetup message card 0 enable

# Makes these sectors fail, and no others.
fail_sectors() {
    dmsetup message card 0 clearbadblocks >/dev/null
    for sector in "$@"; do dmsetup message card 0 addbadblock "$sector"; done
}

# Runs `platterfs clone` on the card. The output and the exit code go to NAME.said.
clone_card() {
    local name=$1 code=0
    shift
    "$PLATTERFS" clone "$@" "$CARD" "$name" >"$name.said" 2>&1 || code=$?
    echo "exit $code" >>"$name.said"
}
