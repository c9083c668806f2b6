#!/bin/bash
# The long runs of the tests that scripts/test.sh runs briefly. Run it as root, after that script.
#
#   scripts/soak.sh [power-cuts|defrag|random|io-errors|scramble|mounts|kills|crowd|matrix|fsx|ext-repair|btrfs|kernel-states]...
#
# The part kernel-states needs the packages of scripts/exfat-linux.sh.
set -euo pipefail
cd "$(dirname "$0")/.."

[ $# -gt 0 ] || set -- power-cuts defrag random io-errors scramble mounts kills crowd matrix fsx ext-repair btrfs kernel-states

run() {
    cargo test --locked "$@" -- --nocapture | grep -v '^PROOF_SEEDS='
}

for part in "$@"; do
    printf '\n== %s\n' "$part"
    case $part in
        power-cuts) PROOF_COUNT=100000 run --lib simulation::power_cut ;;
        defrag) PROOF_COUNT=5000 run --lib simulation::defrag ;;
        random) PROOF_COUNT=400 run --lib simulation::random ;;
        io-errors) PROOF_COUNT=5000 run --lib simulation::io_errors ;;
        scramble) PROOF_COUNT=10000 run --lib simulation::scramble ;;
        mounts) PROOF_SEEDS=0..20 run --test model host:: ;;
        kills) PROOF_KILLS=200 run --test durability kills:: ;;
        crowd) PROOF_SECONDS=300 run --test model crowd:: ;;
        matrix) PROOF_MATRIX=all run --test matrix ;;
        ext-repair) PROOF_SEEDS=1000..1400 run --test ext differential::damaged ;;
        btrfs)
            PROOF_COUNT=500 run --test btrfs fsync_log::random
            PROOF_COUNT=100000 run --test btrfs damage::damaged | grep -v '^seed'
            ;;
        fsx) CONTAINER=qcow2 FSX_OPS=200000 scripts/conformance.sh ext4 fsx ;;
        kernel-states)
            cargo build --locked --quiet
            for family in ext:0..400 fat:0..160 exfat:0..96; do
                unshare -m python3 -B scripts/kernel_states/main.py \
                    "${CARGO_TARGET_DIR:-target}/debug/platterfs" "${family%:*}" "${family#*:}"
            done
            ;;
        *)
            echo "soak.sh: there is no part named $part" >&2
            exit 2
            ;;
    esac
done
