//! `mmp`: the protocol that keeps two machines from writing to one disk.

use std::sync::mpsc;
use std::time::Duration;

use super::*;

const CLEAN: u32 = 0xff4d_4d50;

/// Makes `a.img`, and returns the offset of its sequence number.
fn make_protected(scratch: &Scratch, options: &str) -> usize {
    scratch.sh(&format!("mke2fs -qF -t ext4 -b 1024 -O mmp{options} a.img 4M")).ok();
    let header = scratch.tool("dumpe2fs", &["-h", "a.img"]).ok();
    let block = header.lines().find_map(|line| line.strip_prefix("MMP block number:")).unwrap();
    block.trim().parse::<usize>().unwrap() * 1024 + 4
}

#[test]
fn a_mount_renews_its_claim_and_gives_it_up_at_the_end() {
    let scratch = Scratch::new();
    let at = make_protected(&scratch, "");
    let show = format!("od -An -tu4 -j{at} -N4 ../a.img");
    let said = mounted(&scratch, "a.img", &format!("{show}; echo 1 > new; sleep 6; {show}"));
    let seen: Vec<u32> = said.split_whitespace().map(|number| number.parse().unwrap()).collect();
    assert!(seen[0] != seen[1] && !seen.contains(&CLEAN), "{seen:x?}");
    assert_eq!(scratch.read("a.img")[at..at + 4], CLEAN.to_le_bytes());
    scratch.platterfs(&["rm", "a.img", "/new"]).ok();
    assert_eq!(scratch.read("a.img")[at..at + 4], CLEAN.to_le_bytes());
    assert!(scratch.tool("dumpe2fs", &["-m", "-i", "a.img"]).ok().contains("platterfs"));
    scratch.assert_clean("a.img");
}

#[test]
fn a_volume_in_use_elsewhere_is_read_but_not_written() {
    let scratch = Scratch::new();
    let at = make_protected(&scratch, ",^metadata_csum") as u64;
    scratch.write("file", "text");
    let put = || scratch.platterfs(&["put", "a.img", "file", "/"]);
    scratch.patch("a.img", at, &0xe24d_4d50u32.to_le_bytes());
    put().fails_with(&["e2fsck is checking", "clear_mmp"]);
    scratch.patch("a.img", at, &1u32.to_le_bytes());
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        let scratch = &scratch;
        scope.spawn(move || {
            let pause = || {
                ended.recv_timeout(Duration::from_secs(3)) == Err(mpsc::RecvTimeoutError::Timeout)
            };
            (2u32..)
                .take_while(|_| pause())
                .for_each(|n| scratch.patch("a.img", at, &n.to_le_bytes()));
        });
        put().fails_with(&["in use", "mmp"]);
    });
    assert_eq!(scratch.platterfs(&["ls", "a.img"]).ok().lines().count(), 1);
}
