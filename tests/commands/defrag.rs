//! `defrag`, with mtools and debugfs to say where files lie.

use crate::common::{Scratch, noise};
use crate::{digest, extract};

on_every_format!(scattered_files_become_one_run);

/// The clusters of a file in order, its index blocks too if they lie among the data.
fn clusters(s: &Scratch, format: &str, name: &str) -> Vec<u64> {
    let runs = s.sh(&match format {
        "fat32" => format!("mshowfat -i disk.img ::{name} | grep -oP '(?<=<)[0-9-]+'"),
        _ => {
            format!("debugfs -R 'stat {name}' disk.img | grep -oP '\\((?!ETB)[^)]*\\):\\K[0-9-]+'")
        }
    });
    let span = |run: &str| {
        let (first, last) = run.split_once('-').unwrap_or((run, run));
        first.parse().unwrap()..=last.parse().unwrap()
    };
    runs.ok().lines().flat_map(span).collect()
}

fn scattered_files_become_one_run(format: &str) {
    let s = Scratch::new();
    // On ext this is one block group, so that no gap is forced.
    let (mebibytes, filler) = if format == "fat32" { (34, 300_000) } else { (8, 50_000) };
    s.make_image("disk.img", format, mebibytes);
    (0..170).for_each(|n| s.write(format!("small/{n:03}"), noise(n, filler)));
    s.platterfs(&["put", "disk.img", "small", "/"]).fails_with(&["No space"]);
    s.sh("for n in {000..099..3}; do $PLATTERFS rm disk.img small/$n; done").ok();
    for name in ["one", "two"] {
        s.write(name, noise(name.as_bytes()[0].into(), filler * 14));
        s.platterfs(&["put", "disk.img", name, "/"]).ok();
    }
    let is_one_run =
        |name| clusters(&s, format, name).windows(2).all(|pair| pair[1] == pair[0] + 1);
    let fragmented =
        || s.platterfs(&["info", "--json", "disk.img"]).json()["fragmented_files"].clone();
    assert!(!is_one_run("one") && !is_one_run("two") && fragmented().as_u64() >= Some(2));
    assert!(s.platterfs(&["info", "--map", "disk.img"]).ok().contains("xx"));
    extract(&s, format, "disk.img", "before");

    let untouched = digest(&s, "disk.img");
    assert!(s.platterfs(&["defrag", "--dry-run", "disk.img"]).ok().contains(" fragmented files"));
    assert_eq!(digest(&s, "disk.img"), untouched);

    let report = s.platterfs(&["defrag", "disk.img"]).ok();
    assert!(
        report.contains("before: ") && report.contains("after:  0 fragmented files"),
        "{report}"
    );
    assert!(is_one_run("one") && is_one_run("two") && fragmented() == 0);
    s.assert_clean("disk.img");
    extract(&s, format, "disk.img", "after");
    crate::assert_same(&s, "before", "after");
}

#[test]
fn gaps_that_the_format_forces_are_not_fragmentation() {
    let s = Scratch::new();
    s.write("src/big", noise(1, 20 << 20));
    s.sh("mke2fs -q -t ext2 -b 1024 -d src disk.img 32M").ok();
    assert!(clusters(&s, "ext2", "big").windows(2).any(|pair| pair[1] != pair[0] + 1));
    assert!(s.platterfs(&["defrag", "disk.img"]).ok().ends_with("moved:  0 B\n"));
}

#[test]
fn a_file_with_index_blocks_passes_over_gaps_that_are_too_small() {
    let s = Scratch::new();
    (0..20).for_each(|n| s.write(format!("src/{n:02}"), noise(n, 64 << 10)));
    s.write("large", noise(1, 500 << 10));
    s.sh("mke2fs -q -t ext2 -b 4096 -d src disk.img 32M
          for n in $(seq -w 0 2 19); do $PLATTERFS rm disk.img /$n; done
          $PLATTERFS put disk.img large /")
        .ok();
    assert_eq!(s.platterfs(&["info", "--json", "disk.img"]).json()["fragmented_files"], 0);
}
