//! `casefold`. e2fsck hashes every name of an index as the kernel does.

use super::*;

#[test]
fn names_are_found_and_filed_by_their_folded_form() {
    let scratch = Scratch::new();
    let script = r#"
        mkdir plain folded; chattr +F folded; mkdir folded/sub
        for dir in plain folded/sub; do
            for i in $(seq 150); do echo $i > "$dir/Straße É $i ΟΔΌΣ 한"; done
            echo long > $dir/$(printf 'ΐ%.0s' {1..120}); echo raw > $dir/A$'\xff'
        done
        cd folded/SUB; fails test -e NEW; echo new > new
        cat "STRASSE e"$'\xcc\x81'" 77 οδός 한" NEW A$'\xff'; fails cat a$'\xff' 2>/dev/null
        rm "strasse é 78 οδόσ 한"; fails mkdir New 2>/dev/null; ls | wc -l
        fails test -e "../../plain/STRASSE É 77 ΟΔΌΣ 한"; fails chattr -F . 2>/dev/null; fails chattr +F ../../plain 2>/dev/null"#;
    for options in ["", "-O ^has_journal,^dir_index"] {
        scratch.sh(&format!("mke2fs -qF -t ext4 -O casefold {options} a.img 8M")).ok();
        assert_eq!(mounted(&scratch, "a.img", script), "77\nnew\nraw\n152\n");
        scratch.assert_clean("a.img");
        scratch.sh("e2fsck -fyD a.img || [ $? = 1 ]").ok();
        assert_eq!(
            scratch.platterfs(&["cat", "a.img", "/folded/Sub/STRASSE É 9 ΟΔΌΣ 한"]).ok(),
            "9\n"
        );
        scratch.platterfs(&["cat", "a.img", "/plain/STRASSE É 9 ΟΔΌΣ 한"]).exits(1);
    }
}

#[test]
fn a_strict_volume_takes_only_utf8_where_it_folds() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -qF -t ext4 -E encoding=utf8,encoding_flags=strict a.img 8M").ok();
    let said = mounted(
        &scratch,
        "a.img",
        r"mkdir d; chattr +F d; touch $'\xff'; fails touch d/$'\xff' 2>&1",
    );
    assert!(said.contains("Invalid argument"), "{said}");
    scratch.assert_clean("a.img");
}

#[test]
fn overlayfs_takes_an_upper_layer_that_does_not_fold() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -qF -t ext4 -O casefold -E root_owner a.img 8M").ok();
    // Whiteouts are hard links of one node.
    let script = "mkdir upper work; cd ..; mkdir -p merged lower/d; touch lower/d/{a,b,c}
        unshare -rm bash -ec '
            mount -t overlay -o lowerdir=lower,upperdir=m/upper,workdir=m/work,userxattr none merged
            cd merged; rm d/a d/b; touch d/new; ls d'";
    assert_eq!(mounted(&scratch, "a.img", script), "c\nnew\n");
    scratch.assert_clean("a.img");
}
