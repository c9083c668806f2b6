//! The metadata that ext stores, and who may change it. The tests with several users need root.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, linkat};

use crate::common::is_root;
use crate::{IMAGE, on_each, scratch_with, session};

const EXT: [&str; 2] = ["ext2", "ext4"];
pub const PRELUDE: &str = r#"fails() { if "$@"; then echo "succeeded: $*" >&2; exit 1; fi; }
    is() { test "$1" = "$2" || { echo "expected $2, not $1" >&2; exit 1; }; }
    user() { setpriv --reuid 1000 --regid 1000 --clear-groups "$@"; }
"#;

#[track_caller]
pub fn require_root() {
    assert!(is_root(), "this test needs root, to act as several users: run scripts/test.sh");
}

/// Runs a script as root on a mount that other users can enter.
fn shared(script: &str) {
    require_root();
    for (format, options) in
        [("ext2", "allow_other,nowriteback"), ("ext4", "allow_other,writeback")]
    {
        let script = format!("{PRELUDE}{script}");
        session(&scratch_with(format, 40), options, |mount| _ = mount.sh(&script).ok());
    }
}

#[test]
fn links_and_special_files_survive_a_remount() {
    for format in EXT {
        let scratch = scratch_with(format, 40);
        let list = "stat -c '%N %A %h %s %i %y' *; getfattr -d file";
        let mut before = String::new();
        session(&scratch, "writeback", |mount| {
            let script = "echo x >file; ln file hard; ln -s file short; ln -s $(seq -s/ 99) long
                mkfifo fifo; mkdir -m 1777 tmp; setfattr -n user.colour -v red file
                touch -d '2100-01-01 00:00:00.123456789' file; ";
            before = mount.sh(&format!("{script}{list}")).ok();
        });
        assert!(
            before.contains(".123456789") && before.contains("user.colour=\"red\""),
            "{before}"
        );
        session(&scratch, "", |mount| assert_eq!(mount.sh(list).ok(), before));
    }
}

#[test]
fn a_temporary_file_can_be_given_a_name() {
    on_each(&EXT, |mount| {
        let open = || rustix::fs::open(&mount.dir, OFlags::TMPFILE | OFlags::RDWR, Mode::RWXU);
        let [mut kept, mut dropped] = [(); 2].map(|()| File::from(open().unwrap()));
        kept.write_all(b"kept").and(dropped.write_all(b"dropped")).unwrap();
        let path = format!("/proc/self/fd/{}", kept.as_raw_fd());
        linkat(CWD, path, CWD, mount.path("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
        assert_eq!(fs::read(mount.path("named")).unwrap(), b"kept");
    });
}

#[test]
fn reading_follows_the_atime_option() {
    for (options, first, second) in
        [("noatime", false, false), ("relatime", true, false), ("strictatime", true, true)]
    {
        session(&scratch_with("ext4", 40), options, |mount| {
            let atime = |script: &str| mount.sh(&format!("{script}; stat -c %x f")).ok();
            let times =
                ["echo x >f; touch -ad @9 f; sleep .02", "cat f >&2", "sleep .02; cat f >&2"];
            let [old, once, twice] = times.map(atime);
            assert_eq!((once != old, twice != once), (first, second), "{options}");
        });
    }
}

#[test]
fn an_acl_sets_the_mode_and_is_inherited() {
    on_each(&EXT, |mount| {
        let script = "umask 077; touch f; is $(stat -c %a f) 600
            setfacl -m u:7:rw f; is $(stat -c %a f) 660
            chmod 640 f; getfacl -n f | grep 'user:7:rw-.*effective:r--'
            mkdir d; setfacl -dm u:7:rwx,o::r d; touch d/f; is $(stat -c %a d/f) 664";
        mount.sh(&format!("{PRELUDE}{script}")).ok();
    });
}

#[test]
fn modes_and_acls_keep_other_users_out() {
    shared(
        "echo secret >f; chmod 600 f; fails user cat f; fails user touch g
        setfacl -m u:1000:r f; user cat f; fails user sh -c 'echo >>f'
        mkdir -m 1777 tmp; touch tmp/roots; fails user rm -f tmp/roots
        user touch tmp/mine; is $(stat -c %u:%g tmp/mine) 1000:1000
        setfattr -n trusted.t -v 1 tmp/mine; is \"$(user getfattr -m - tmp/mine)\" ''",
    );
}

#[test]
fn writing_and_chown_clear_setuid_as_the_kernel_does() {
    shared(
        "try() { echo x >f; chown 0:0 f; chmod $1 f; \"${@:3}\"; is $(stat -c %a f) $2; }
        try 6777 777 user sh -c 'echo >>f'
        try 6777 777 user truncate -s 1 f
        try 6777 777 user fallocate -l 9000 f
        try 2666 666 user sh -c 'echo >>f'
        try 6777 6777 sh -c 'echo >>f'
        try 6777 777 chown 5 f
        try 2666 2666 chown 5 f
        chown 1000:5 f; chmod 2770 f; user setfacl -m u:7:r f; is $(stat -c %a f) 770",
    );
}

#[test]
fn immutable_and_append_only_files_are_protected() {
    shared(
        "echo one >f; chattr +i f; lsattr f | grep '^....i'
        fails sh -c ': >>f'; fails rm -f f; fails mv f g; fails chmod 600 f; cat f
        fails touch -c f
        chattr -i +a f; echo two | dd of=f oflag=append conv=notrunc,fsync
        touch -c f; fails touch -c -d 2001-01-01 f
        fails sh -c ': >f'; fails sh -c ': 1<>f'; fails rm -f f; is $(wc -l <f) 2
        chown 1000 . ; user touch mine; fails user chattr +i mine; user chattr +d mine
        chattr -a f; rm f",
    );
}

#[test]
fn chattr_refuses_what_linux_refuses_or_we_cannot_do() {
    shared(
        r#"echo x >f; chown 1000 f; before=$(lsattr f)
        fails user chattr +j f; chattr +j f; fails user chattr -j f; chattr -j f
        chattr +i f; fails user chattr +d f; fails chattr +d f; chattr +i f; chattr -i f
        if [[ $before == *e* ]]; then fails chattr -e f; else fails chattr +e f; fi
        fails chattr -p 7 f; is "$(lsattr f)" "$before""#,
    );
}

#[test]
fn a_project_is_stored_shown_and_counted() {
    let scratch = crate::common::Scratch::new();
    scratch.sh("mke2fs -q -t ext4 -I 256 -O project,quota -E root_owner disk.img 16M").ok();
    session(&scratch, "", |mount| {
        let script = "mkdir d; seq 9999 >f; chattr -p 42 +P d; chattr -p 7 f; touch d/child
            lsattr -pd d d/child f | awk '{print $1}' | xargs";
        assert_eq!(mount.sh(script).ok(), "42 42 7\n");
    });
    scratch.sh("debugfs -R 'stat f' disk.img | grep 'Project: *7 '").ok();
}

#[test]
fn no_call_of_a_user_takes_the_reserved_blocks() {
    shared(
        r#"mkdir -m 1777 tmp; touch roots; chmod 666 roots; user touch tmp/{1..30}
        user fallocate -l $(($(stat -fc '%a * %S' .) - 500000)) tmp/bulk
        fails user dd if=/dev/zero of=tmp/rest bs=1K count=1000 conv=fsync; sync .
        fails user dd if=/dev/zero of=roots bs=1K count=1000 conv=fsync
        free=$(stat -fc %f .)
        user bash -c 'for n in {1..30}; do
            setfattr -n user.note -v $(printf %0500d $n) tmp/$n; ln tmp/1 tmp/$(printf %0250d $n)
        done; true' 2>/dev/null
        test $(stat -fc %f .) -ge $((free - 2)); test $(stat -c %b roots) -lt 10
        dd if=/dev/zero of=tmp/1 bs=1K count=1000 conv=fsync; rm roots tmp/rest"#,
    );
}

#[test]
fn what_was_written_before_a_file_became_immutable_is_stored() {
    shared(
        r#"/usr/bin/python3 -c "import fcntl, mmap, os, struct
f = os.open('f', os.O_RDWR | os.O_CREAT)
os.write(f, b'-' * 5000 + b'written')
mapped = mmap.mmap(f, 6)
mapped[:] = b'mapped'
# Starting chattr would close a copy of the descriptor, and that writes the pages.
flags, = struct.unpack('l', fcntl.ioctl(f, 0x80086601, bytes(8)))
fcntl.ioctl(f, 0x40086602, struct.pack('l', flags | 0x10))
mapped.close()
os.close(f)"
        lsattr f | grep '^....i'; fails sh -c ': >>f'
        is $(dd if=f iflag=direct bs=64K status=none | tr -d -) mappedwritten"#,
    );
}

#[test]
fn a_damaged_file_is_eio_and_stops_writing_but_not_reading() {
    let scratch = scratch_with("ext2", 40);
    session(&scratch, "", |mount| _ = mount.sh("echo a >bad; echo b >good").ok());
    scratch.tool("debugfs", &["-wR", "sif bad block[0] 99999999", IMAGE]).ok();
    let mount = crate::Mount::new(&scratch.path(IMAGE), "");
    mount.sh("cat bad").fails_with(&["Input/output error"]);
    assert_eq!(mount.sh("ls; cat good").ok(), "bad\ngood\nlost+found\nb\n");
    mount.sh("echo >>good").fails_with(&["Read-only"]);
    assert!(mount.log().contains("damage in"), "{}", mount.log());
    assert!(mount.try_unmount().exits(0).stderr.contains("fsck --repair"));
    scratch.sh("dumpe2fs -h disk.img | grep 'state:.*errors'").ok();
}

#[test]
fn an_append_only_file_keeps_its_bytes_whatever_its_writer_does() {
    shared(
        r#"echo original >f; chmod 666 f; touch -d @9 f; chattr +a f; cat f
        try() { user /usr/bin/python3 -c "import fcntl, mmap, os; f = os.open('f', os.O_RDWR | os.O_APPEND); $1"; }
        fails try 'fcntl.fcntl(f, fcntl.F_SETFL, 0); os.pwrite(f, b"REPLACED", 0)'
        fails try 'mmap.mmap(f, 8)[:] = b"REPLACED"'
        fails try 'os.ftruncate(f, 0)'
        try 'os.pwrite(f, b"more", 0)'; is "$(cat f | xargs)" 'original more'
        # An older kernel cannot be made to drop its copy of the times.
        if printf '6.18\n%s\n' $(uname -r) | sort -VC; then
            timeout 20 sh -c 'while test $(stat -c %Y f) = 9; do sleep .01; done'
        fi"#,
    );
}

#[test]
fn only_the_owner_clears_setuid_with_an_empty_chown() {
    shared(
        "echo x >f; chmod 6755 f; fails user chown : f; is $(stat -c %a f) 6755
        { user chown : f || true; } 3>>f; is $(stat -c %a f) 6755
        chmod 755 f; user chown : f
        chown 1000 f; chmod 4755 f; user chown : f; is $(stat -c %a f) 755",
    );
}

#[test]
fn no_spelling_of_an_ioctl_lets_a_reader_set_flags() {
    shared(
        r#"touch f; chattr +i f; before=$(lsattr f)
        for number in 0x40046602 0x40086602 0x40106602 0xc0086602 0x40045820 0x401c5820; do
            fails user /usr/bin/python3 -c "import fcntl; fcntl.ioctl(open('f'), $number, bytes(28))"
        done
        is "$(lsattr f)" "$before"; chattr -i f"#,
    );
}

#[test]
fn allow_root_shows_a_third_user_nothing_that_the_kernel_has_cached() {
    require_root();
    for options in ["allow_root", "allow_root,fakeroot"] {
        session(&scratch_with("ext4", 40), options, |mount| {
            let script =
                "mkdir d; echo x >d/f; ln -s f d/link; touch d/up; mv d/up .; ls -lR; cat d/link
                fails user ls .; fails user ls d; fails user stat .; fails user stat d/f
                fails user stat up; fails user readlink d/link; fails user cat d/f; cat d/f
                cd d; fails user ls .";
            mount.sh(&format!("{PRELUDE}{script}")).ok();
        });
    }
}
