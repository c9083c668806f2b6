//! Whole trees, compared with what ntfs-3g shows.

use crate::common::aging::{Work, age};
use crate::common::mount::Mount;
use crate::common::trees::{Aspects, assert_same_tree};
use crate::common::{Scratch, noise};
use crate::ntfs3g::{Ntfs3g, fill, first_cluster, new_volume};

/// Returns the number of names. ntfs-3g has no `SEEK_HOLE`.
#[track_caller]
fn assert_same_as_ntfs_3g(scratch: &Scratch) -> usize {
    let options = "ro,uid=7,gid=8,fmask=0133,dmask=0027";
    let theirs = Ntfs3g::mount(scratch, options);
    let ours = Mount::new(&scratch.path("ntfs.img"), options);
    let count = assert_same_tree(
        &ours.path(""),
        &theirs.dir,
        Aspects::all() - Aspects::HOLES - Aspects::ACLS - Aspects::ROOT,
    );
    assert_eq!(ours.log().matches("damage").count(), 0, "{}", ours.log());
    count
}

fn age_and_compare(mebibytes: u64, arguments: &str, seed: u64) {
    let scratch = new_volume(mebibytes, arguments);
    let work = Work::HARD_LINKS
        | Work::SYMLINKS
        | Work::SPECIAL_FILES
        | Work::TIMES
        | Work::LARGE_DIRECTORIES;
    let mount = Ntfs3g::mount(&scratch, "big_writes");
    age(&mount.dir, seed, 150, work);
    // ntfs-3g drops the fraction of a time before 1970.
    let early = r"find theirs \( ! -newerat 1971-01-01 -o ! -newermt 1971-01-01 \)";
    scratch.sh(&format!("{early} -exec touch -hd 1960-01-01 {{}} +")).ok();
    drop(mount);
    assert!(assert_same_as_ntfs_3g(&scratch) > 40);
}

#[test]
fn an_aged_volume_reads_as_under_ntfs_3g() {
    age_and_compare(64, "", 1);
}

#[test]
fn the_smallest_clusters_read_as_under_ntfs_3g() {
    age_and_compare(64, "-c 512", 2);
}

#[test]
fn large_sectors_and_the_largest_clusters_read_as_under_ntfs_3g() {
    age_and_compare(2048, "-s 4096 -c 2097152", 3);
}

#[test]
fn compressed_and_sparse_files_keep_their_bytes_and_holes() {
    for cluster_size in [512, 4096] {
        let scratch = new_volume(32, &format!("-C -c {cluster_size}"));
        scratch.write("noise", noise(1, 200_001));
        scratch.sh("seq 100000 >text; head -c 300K /dev/zero | cat text - noise text >mixed").ok();
        let script = "cp ../noise ../text ../mixed .; head -c 5000 text >short
            dd if=text of=sparse bs=64K seek=16 count=1 status=none; truncate -s 3M sparse";
        fill(&scratch, "compression,big_writes", script);
        assert_eq!(assert_same_as_ntfs_3g(&scratch), 5);
        assert!(scratch.platterfs(&["cat", "ntfs.img", "mixed"]).stdout == scratch.read("mixed"));

        let ours = Mount::new(&scratch.path("ntfs.img"), "ro");
        assert!(ours.sh("du -k text | cut -f1").ok().trim().parse::<u32>().unwrap() < 500);
        let sparse = std::fs::File::open(ours.path("sparse")).unwrap();
        let seek = |from| rustix::fs::seek(&sparse, from);
        assert_eq!(seek(rustix::fs::SeekFrom::Data(0)), Ok(1 << 20));
        assert_eq!(seek(rustix::fs::SeekFrom::Hole(1 << 20)), Ok((1 << 20) + (64 << 10)));
    }
}

#[test]
fn attribute_lists_and_a_fragmented_mft_are_followed() {
    let scratch = new_volume(16, "-c 512");
    // With half of every eight clusters marked as used, no new run is longer than two records.
    let bitmap = scratch.sh("ntfscat -i 6 ntfs.img").exits(0).stdout;
    let gaps: Vec<u8> = bitmap.iter().map(|byte| byte | 0x0f).collect();
    scratch.patch("ntfs.img", first_cluster(&scratch, 6) * 512, &gaps);
    scratch.write("kept", noise(1, 1 << 20));
    let mount = Ntfs3g::mount(&scratch, "big_writes");
    let script = r#"cd theirs; cp ../kept .; python3 - <<'END'
import os
for index in range(800):
    open(f"file {index}", "w").write(str(index))
for index in range(30):
    os.link("kept", f"{index:0200}")
    os.setxattr("kept", f"user.stream{index}", bytes([index]) * (index * 40))
END"#;
    scratch.sh(script).ok();
    drop(mount);
    let mft = scratch.sh("ntfsinfo -i 0 ntfs.img").ok();
    assert!(mft.contains("$ATTRIBUTE_LIST"), "the MFT is not fragmented enough");
    assert_eq!(assert_same_as_ntfs_3g(&scratch), 831);
}

#[test]
fn a_lookup_ignores_case_prefers_the_exact_name_and_reads_little() {
    let scratch = new_volume(32, "");
    let script = r#"mkdir big; cd big; seq -f 'Entry %g' 3000 | xargs -d '\n' touch
        for name in twin Twin TWIN Ärger 'a long name.text'; do echo -n "$name" >"$name"; done
        setfattr -n system.ntfs_dos_name -v 'ALONGN~1.TEX' 'a long name.text'
        echo -n lone >$'\xed\xa0\x80x'"#;
    fill(&scratch, "rw", script);
    let cat = |name: &str| scratch.platterfs(&["cat", "ntfs.img", &format!("/BIG/{name}")]).ok();
    assert_eq!(["twin", "Twin", "TWIN"].map(cat), ["twin", "Twin", "TWIN"]);
    assert_eq!(["äRGER", "alongn~1.tex"].map(cat), ["Ärger", "a long name.text"]);
    assert!(cat("tWiN").eq_ignore_ascii_case("twin"));
    assert_eq!(scratch.sh(r"$PLATTERFS cat ntfs.img $'big/\xed\xa0\x80X'").ok(), "lone");
    assert_eq!(scratch.platterfs(&["ls", "ntfs.img", "big"]).ok().lines().count(), 3006);

    let ours = Mount::new(&scratch.path("ntfs.img"), "ro");
    assert_eq!(ours.sh("stat -c %h big/a\\ long*").ok(), "1\n");
    ours.sh("seq -f 'big/eNTRY %g' 3000 | xargs -d '\\n' stat -c %i >/dev/null").ok();
    drop(ours);
    let script = "strace -f -e trace=pread64 -o reads $PLATTERFS cat ntfs.img 'big/Entry 2222'
        awk '{ bytes += $NF } END { print bytes }' reads";
    let bytes: u64 = scratch.sh(script).ok().trim().parse().unwrap();
    assert!(bytes < 1 << 20, "{bytes} bytes were read, of an MFT of 3 MiB");
}
