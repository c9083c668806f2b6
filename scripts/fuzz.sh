#!/bin/bash
# Runs the fuzz targets one after the other. An input that finds a fault is left in
# fuzz/artifacts/TARGET/. Once it is mended, move it to fuzz/found/TARGET/, where the tests replay it.
#
#   scripts/fuzz.sh [SECONDS [partition|container|mapper|volume|FAMILY]...]
#
# `volume` tries every format. A family, such as fat or ext, is `volume` on that one alone.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH="$PATH:/usr/sbin:/sbin"

seconds=${1:-600}
targets=("${@:2}")
[ ${#targets[@]} -gt 0 ] || targets=(partition container mapper volume)

cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz@0.13.2

# Small disks with real tables, which a fuzzer would take long to invent.
seed_partitions() {
    local label disk
    for label in dos gpt; do
        disk=fuzz/corpus/partition/$label
        rm -f "$disk"
        truncate -s 16K "$disk"
        if [ $label = dos ]; then
            printf '%s\n' 'label: dos' 1,4,c 6,24,5 8,4,83 16,4,83
        else
            printf '%s\n' 'label: gpt' 'table-length: 8' 'first-lba: 4' 4,8,L 12,8,U
        fi | sfdisk -q "$disk"
    done
}

# The first byte picks the parser: see src/simulation/mappers.rs.
seed_mappers() {
    local corpus=fuzz/corpus/mapper disk
    disk=$(mktemp)
    truncate -s 4M "$disk"
    local format=(cryptsetup luksFormat -q -d - -s 256 --pbkdf-force-iterations 1000 "$disk")
    printf key | "${format[@]}" --type luks1
    { printf '\1'; dd if="$disk" bs=8 skip=1 count=73 status=none; } >$corpus/luks1
    printf key | "${format[@]}" --pbkdf pbkdf2 --luks2-keyslots-size 256k --offset 2048
    { printf '\2'; cryptsetup luksDump --dump-json-metadata "$disk" | tr -d ' \n'; } >$corpus/luks2
    rm "$disk"
    printf '\0vg { id = "v" seqno = 1 extent_size = 8
        physical_volumes { p { id = "%032d" pe_start = 2048 pe_count = 99 } }
        logical_volumes { l { status = ["WRITE", "VISIBLE"] s { start_extent = 0 extent_count = 8
        type = "striped" stripe_count = 2 stripe_size = 8 stripes = ["p", 0, "p", 9] } } } }' 0 >$corpus/lvm
}

for target in "${targets[@]}"; do
    mkdir -p "fuzz/corpus/$target" "fuzz/artifacts/$target"
    program=volume
    longest=200
    if [ "$target" = partition ]; then
        program=partition
        seed_partitions
        longest=16384
    elif [ "$target" = container ]; then
        program=container
    elif [ "$target" = mapper ]; then
        program=mapper
        seed_mappers
        longest=4096
    fi
    # The parsers are safe Rust, so a sanitizer would only slow them. Overflow checks stay on.
    FUZZ_TARGET=$target cargo fuzz run --sanitizer none --debug-assertions --codegen-units 16 \
        $program "fuzz/corpus/$target" -- -artifact_prefix="fuzz/artifacts/$target/" \
        -max_total_time="$seconds" -max_len=$longest -len_control=20 -timeout=60 -rss_limit_mb=1024
done
