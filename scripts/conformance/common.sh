# shellcheck shell=bash
# What the suites share: images, mount options, and the tally against a list of known failures.
# Expects FORMAT, PLATTERFS and WORK.

# Runs a command with its own mounts and processes, none of which outlive it.
# shellcheck disable=SC2034
CONFINED=(unshare --mount --pid --fork --mount-proc --kill-child)

is_fat() {
    [[ $FORMAT == *fat* ]]
}

# Images are sparse. pjdfstest writes past 2 GiB, which FAT must fill.
make_image() {
    local size=3G
    if [ "$FORMAT" = fat12 ]; then size=250M; fi
    rm -f "$1"
    "$PLATTERFS" mkfs --type "$FORMAT" --size "$size" "$1" >/dev/null 2>&1 ||
        "$PLATTERFS" mkfs --type "$FORMAT" --size "$size" "$1"
}

# The suites act as several users, and make device nodes and setuid files.
mount_options() {
    local options=allow_other,dev,suid
    if is_fat; then options+=,umask=0; fi
    echo "$options${EXTRA_OPTIONS:+,$EXTRA_OPTIONS}"
}

# check_image IMAGE [PATTERN]
# Succeeds if the outside checker has nothing to say, other than lines that match PATTERN.
check_image() {
    local said checker=(e2fsck -fn)
    if is_fat; then checker=(fsck.fat -n); fi
    # This checker loops on some damage.
    if [ "$FORMAT" = exfat ]; then checker=(timeout 120 fsck.exfat -n); fi
    if ! said=$("${checker[@]}" "$1" 2>&1) ||
        grep -qvE "^(e2fsck |fsck\.fat |exfatprogs version|Pass [1-5])|: clean\. directories|: [0-9/]+ files|${2:-^$}" <<<"$said"; then
        printf '%s finds fault with the image:\n%s\n' "${checker[0]}" "$(head -n 30 <<<"$said")"
        return 1
    fi
}

# tally SUITE RESULTS [strict]
# RESULTS has lines of `NAME ok|FAILED|skipped`. SUITE-FAMILY.txt beside this file, if there is
# one, lists known failures: `# reason`, then patterns, of which the first that matches counts.
# Fails on any other failure and, if strict, on a listed test that passes, so that no pattern
# hides more than it must. The names of those go to $WORK/unexpected.
tally() {
    local family=ext list
    if is_fat; then family=fat; fi
    if [ "$FORMAT" = exfat ] && [ "$1" = pjdfstest ]; then family=exfat; fi
    list=$(dirname "${BASH_SOURCE[0]}")/$1-$family.txt
    [ -f "$list" ] || list=/dev/null
    : >"$WORK/unexpected"
    awk -v title="$1 on $FORMAT" -v strict="${3:-}" -v unexpected="$WORK/unexpected" '
        FILENAME == ARGV[1] && /^# / { reasons[++n_reasons] = substr($0, 3); next }
        FILENAME == ARGV[1] {
            for (i = 1; i <= NF; i++) { patterns[++n] = "^(" $i ")$"; reason_of[n] = n_reasons }
            next
        }
        {
            count[$2]++
            for (i = 1; i <= n && $1 !~ patterns[i]; i++);
            if ($2 == "FAILED" && i <= n) {
                known[reason_of[i]]++
            } else if ($2 == "FAILED" || strict && $2 == "ok" && i <= n) {
                print ($2 == "ok" ? "passes, but is listed as failing:" : "unexpected failure:"), $1
                print $1 >unexpected
                bad++
            }
        }
        END {
            printf "%s: %d passed, %d failed, %d not run\n", title, count["ok"], count["FAILED"], count["skipped"]
            for (i = 1; i <= n_reasons; i++) if (known[i]) printf "%6d  %s\n", known[i], reasons[i]
            exit bad > 0 || count["ok"] + count["FAILED"] + count["skipped"] == 0
        }' "$list" "$2"
}
