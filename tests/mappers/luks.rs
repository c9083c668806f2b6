//! Encrypted volumes.

use crate::common::Scratch;
use crate::images::{KEY, MIB, assert_never_written, assert_reads, file, run, scene};

#[test]
fn every_version_cipher_and_sector_size_is_read() {
    let names = ["luks1-xts", "luks1-cbc", "luks2-cbc-4k", "luks2-xts-4k"];
    let scratch = scene(&names);
    for name in names {
        assert_reads(&scratch, &format!("--key-file key {name}"), name);
    }
    assert_never_written(&scratch, "luks2-cbc-4k", "--key-file key", &["CBC", "power cut"]);
}

#[test]
fn a_key_chooses_the_volume_that_it_unlocks() {
    let scratch = scene(&["server.img"]);
    let plain = run(&scratch, "ls server.img").exits(0);
    assert!(plain.stderr.contains("also partition 2 (a LUKS"), "{}", plain.stderr);
    for flags in ["", "--partition 2", "--volume inner/root", "--volume LABEL=vault"] {
        assert_reads(&scratch, &format!("--key-file key {flags} server.img"), "secret");
    }
    let piped = "cat key | $PLATTERFS cat --key-file - --volume secret server.img /name";
    assert_eq!(scratch.sh(piped).ok(), "secret\n");
    assert!(!run(&scratch, "info server.img").ok().contains("inner/root"));
    assert!(run(&scratch, "info --key-file key server.img").ok().contains("inner/root"));

    let mut options = platterfs::OpenOptions::new();
    let volume = options.passphrase(KEY).open(scratch.path("server.img")).unwrap();
    assert!(volume.read("/file").unwrap() == file());
    drop(volume);
    scratch.patch("server.img", 0, &[0; 512]);
    assert_reads(&scratch, &format!("--key-file key --offset {} server.img", 3 * MIB), "secret");
}

#[test]
fn a_missing_or_wrong_key_is_explained_and_nothing_is_overwritten() {
    let scratch = scene(&["luks1-cbc"]);
    let before = scratch.read("luks1-cbc");
    scratch.write("wrong", [KEY, b"\n"].concat());
    run(&scratch, "ls luks1-cbc").fails_with(&["passphrase", "--key-file"]);
    run(&scratch, "ls --key-file absent luks1-cbc").fails_with(&["key file absent"]);
    run(&scratch, "ls --key-file wrong luks1-cbc").fails_with(&["no key slot", "final newline"]);
    run(&scratch, "mkfs -t ext2 --force --key-file wrong luks1-cbc").fails_with(&["no key slot"]);
    run(&scratch, "mkfs -t ext2 luks1-cbc").fails_with(&["LUKS", "--force"]);
    run(&scratch, "resize --size min --key-file key luks1-cbc").fails_with(&["LUKS", "resize"]);
    assert!(run(&scratch, "info luks1-cbc").ok().contains("LUKS"));
    assert!(scratch.read("luks1-cbc") == before);
}

/// Runs a shell command on a terminal, and types the next answer at each question.
fn on_terminal(scratch: &Scratch, command: &str, answers: &[&str]) -> String {
    scratch.write("terminal.py", include_str!("terminal.py"));
    let answers = answers.join("' '");
    scratch.sh_mounting(&format!("python3 terminal.py '{command}' '{answers}'")).ok()
}

#[test]
fn a_terminal_is_asked_once_and_shows_no_passphrase() {
    let scratch = scene(&["luks1-cbc"]);
    scratch.write("second", "typed words");
    scratch
        .sh("cryptsetup luksAddKey -q --pbkdf-force-iterations 1000 -d key luks1-cbc second")
        .ok();
    let mount = "mkdir m; platterfs mount luks1-cbc m; cat m/name; platterfs unmount m";
    let shown = on_terminal(&scratch, mount, &["mistyped words", "typed words"]);
    assert_eq!(shown.matches("Passphrase for").count(), 1, "{shown}");
    assert!(shown.contains("Try again") && shown.contains("luks1-cbc\r\n"), "{shown}");
    assert!(!shown.contains("words"), "{shown}");
    assert!(!on_terminal(&scratch, "platterfs info luks1-cbc", &[]).contains("Passphrase"));
    let interrupted = on_terminal(&scratch, "platterfs ls luks1-cbc; echo $?; stty -a", &["\x03"]);
    assert!(interrupted.contains("130") && interrupted.contains(" echo "), "{interrupted}");
}

#[test]
fn the_second_header_stands_in_for_a_damaged_first() {
    let scratch = scene(&["luks2-xts-4k"]);
    scratch.patch("luks2-xts-4k", 0, &[0; 4096]);
    assert_reads(&scratch, "--key-file key luks2-xts-4k", "luks2-xts-4k");
    let stderr = run(&scratch, "ls --key-file key luks2-xts-4k").stderr;
    assert!(stderr.contains("cryptsetup repair"), "{stderr}");
}

#[test]
fn what_is_not_supported_is_refused_by_name() {
    let scratch = scene(&["luks2-xts-4k"]);
    let cheap = "-q -d key --pbkdf pbkdf2 --pbkdf-force-iterations 1000";
    scratch
        .sh(&format!(
            "truncate -s 20M moving detached
             cryptsetup luksFormat {cheap} --luks2-keyslots-size 2M --offset 8192 moving
             cryptsetup reencrypt {cheap} --init-only --force-offline-reencrypt moving
             cryptsetup luksFormat {cheap} --type luks1 --header header detached"
        ))
        .ok();
    run(&scratch, "ls --key-file key moving").fails_with(&["unfinished re-encryption"]);
    run(&scratch, "ls --key-file key header").fails_with(&["detached header"]);
    let original = scratch.read("luks2-xts-4k");
    for (old, new, words) in [
        (r#""memory":256"#, r#""memory":4194305"#, "the limit is 4"),
        (r#""sector_size""#, r#""integrity":{"type":"hmac(sha256)"},"sector_size""#, "integrity"),
        (r#"aes-xts-plain64","sector"#, r#"serpent-xts-plain64","sector"#, "serpent"),
    ] {
        let json = String::from_utf8(original[4096..16 << 10].to_vec()).unwrap().replace(old, new);
        let mut header = [&original[..4096], &json.as_bytes()[..12 << 10]].concat();
        crate::damage::sign_luks2(&mut header);
        scratch.patch("luks2-xts-4k", 0, &header);
        run(&scratch, "ls --key-file key luks2-xts-4k").fails_with(&[words]);
    }
}
