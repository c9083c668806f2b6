//! `platterfs run`, as an ordinary user.

use crate::common::Scratch;
use crate::{IMAGE, outside_read};

/// Makes the folder `tree` a small system, with neither `/dev` nor `/proc`.
const SYSTEM: &str = "mkdir -p tree/{bin,etc,home/pi}; cp /bin/busybox tree/bin
    for name in $(busybox --list); do [ -e tree/bin/$name ] || ln -s busybox tree/bin/$name; done
    echo secret >tree/home/pi/key; chown -R 1000:1000 tree/home/pi";
const MAKE: &str = "mke2fs -q -t ext4 -E root_owner=0:0 -d tree disk.img 16M";

fn system(more: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!("{SYSTEM}\n{more}\n{MAKE}; rm -r tree")).ok();
    scratch
}

/// The mode and the owners of a file, as debugfs reads them.
fn stored(scratch: &Scratch, path: &str) -> String {
    let fields = r"grep -oP '(Mode|User|Group): +\K\d+' | xargs";
    scratch.sh(&format!("debugfs -R 'stat {path}' disk.img | {fields}")).ok().trim().into()
}

#[track_caller]
fn assert_tidy(scratch: &Scratch, names: &str) {
    scratch.assert_clean(IMAGE);
    let list = "for dir in / /etc; do debugfs -R \"ls -p $dir\" disk.img; done | cut -d/ -f6 | grep -v '^[.]*$'";
    assert_eq!(scratch.sh(&format!("{list} | sort | xargs")).ok().trim(), names);
}

#[test]
fn a_command_runs_as_root_in_the_image_and_leaves_only_its_work() {
    let scratch = system("");
    scratch.write(
        "inside",
        "id -u; pwd; echo >/dev/null; head -c 3 /dev/zero | wc -c; cat /proc/$$/comm /dev/stdin </dev/null
        cp /bin/busybox /su; chmod 4755 /su; echo more >>/home/pi/key; yes | head -1; exit 7",
    );
    let script = r#"code=0; platterfs run disk.img -- sh -c "$(cat inside)" || code=$?; echo $code
        platterfs run disk.img -- cat /etc/resolv.conf | cmp - /etc/resolv.conf
        echo 'echo from a shell' | platterfs run disk.img
        platterfs run -o snapshot disk.img -- touch /dropped
        platterfs run disk.img -- missing || echo $?"#;
    assert_eq!(scratch.sh_as_user(script).ok(), "0\n/\n3\nsh\ny\n7\nfrom a shell\n127\n");
    assert_tidy(&scratch, "bin etc home lost+found su");
    assert_eq!(stored(&scratch, "su"), "04755 0 0");
    assert_eq!(stored(&scratch, "home/pi/key"), "0644 1000 1000");
    assert_eq!(outside_read(&scratch, IMAGE, "ext4", "home/pi/key"), b"secret\nmore\n");
}

#[test]
fn the_exit_code_reaches_a_caller_that_ignores_its_children() {
    let script =
        "timeout 20 env --ignore-signal=CHLD platterfs run disk.img -- sh -c 'exit 4' || echo $?";
    assert_eq!(system("").sh_as_user(script).ok(), "4\n");
}

#[test]
fn root_and_a_user_with_subordinate_ids_set_other_owners() {
    let scratch = system(
        "ln -s /run/resolve/stub.conf tree/etc/resolv.conf; echo far:x:70000:0::/: >tree/etc/passwd",
    );
    let work = |name| {
        format!(
            "platterfs run disk.img -- sh -c 'stat -c %u /home/pi; touch /{name}; chown 5:1000 /{name}
                wc -c </etc/resolv.conf >/dev/null'"
        )
    };
    assert_eq!(scratch.sh_mounting(&work("roots")).ok(), "1000\n");
    scratch.write("script", work("users"));
    scratch.write(
        "enter",
        "umount -alci -t fuse.platterfs; mkdir upper dev; echo nobody:200000:65536 | tee upper/sub{u,g}id >&2
        mount -t overlay -o lowerdir=upper:/etc ids /etc; chown nobody disk.img
        mount -t tmpfs dev dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        setpriv --reuid nobody --regid nogroup --clear-groups sh script",
    );
    let as_user = scratch.sh_mounting("unshare --mount bash -e enter");
    assert!(as_user.stderr.contains("/etc/passwd has the id 70000"), "{}", as_user.stderr);
    assert_eq!(as_user.ok(), "1000\n");
    assert_eq!([stored(&scratch, "roots"), stored(&scratch, "users")], ["0644 5 1000"; 2]);
    assert_tidy(&scratch, "bin etc home lost+found passwd resolv.conf roots users");
    assert!(stored(&scratch, "etc/resolv.conf").starts_with("0777"));
}

#[test]
fn other_partitions_are_mounted_where_the_fstab_puts_them() {
    let scratch = system(
        "printf '%s\\n' 'PARTUUID=0a1b2c3d-01 /boot/firmware vfat defaults' 'LABEL=data /data ext2 ro' \
            'PARTUUID=0a1b2c3d-02 / ext4 defaults' 'UUID=gone /srv ext4 nofail' >tree/etc/fstab",
    );
    let script = "truncate -s 32M pi.img; printf 'label-id: 0x0a1b2c3d\\n,4M,c\\n,16M\\n,4M\\n' | sfdisk -q pi.img
        mkfs.fat --offset 2048 pi.img 4096 >&2; mke2fs -q -L data -E offset=$((21 << 20)) pi.img 4M >&2
        dd if=disk.img of=pi.img bs=1M seek=5 conv=notrunc
        platterfs run pi.img -- sh -ec 'echo on >/boot/firmware/ssh; ls /data; ! touch /data/f' 2>log
        grep -c '/srv is not mounted' log; mtype -i pi.img@@1M ::ssh
        dd if=pi.img of=disk.img bs=1M skip=5 count=16";
    assert_eq!(scratch.sh_as_user(script).ok(), "lost+found\n1\non\n");
    assert_tidy(&scratch, "bin etc fstab home lost+found");
}

#[test]
fn every_way_out_ends_the_processes_and_saves() {
    let scratch = system("");
    // `cat` ends only when no process holds the pipe.
    let script = r#"mkfifo out; set -m
        for signal in INT TERM KILL; do
            env --default-signal=INT platterfs run disk.img -- sh -c "sleep 99 & exec 3>/$signal; echo saved >&3; echo; wait" >out &
            { read -r; kill -$signal $([ $signal = TERM ] && echo $! || echo -- -$!); cat; } <out
            wait $! || echo $?
        done
        platterfs run disk.img -- sh -c 'setsid sleep 99 &' | cat"#;
    assert_eq!(scratch.sh_as_user(script).ok(), "130\n143\n137\n");
    assert_tidy(&scratch, "INT KILL TERM bin etc home lost+found");
    for name in ["INT", "TERM", "KILL"] {
        assert_eq!(outside_read(&scratch, IMAGE, "ext4", name), b"saved\n");
    }
}

#[test]
fn a_shell_on_a_terminal_survives_ctrl_c_and_exits_as_told() {
    let scratch = system("");
    // A test run in a shell's background inherits an ignored SIGINT.
    let script = r#"await() { until grep -qs "$1" typescript; do sleep .02; done; }
        script() { env --default-signal=INT script "$@"; }
        { echo 'sh -c "echo slee""ping; sleep 99"'; await sleeping; printf '\3'; sleep .3; echo 'exit 5'; } |
            script -qfec 'platterfs run disk.img' >&2 || echo $?; rm typescript
        { await sleeping; printf '\3'; } |
            script -qfec 'exec platterfs run disk.img -- sh -c "echo slee\ping; sleep 99"' >&2 || echo $?"#;
    assert_eq!(scratch.sh_as_user(script).ok(), "5\n130\n");
}

#[test]
fn what_stands_in_the_way_is_named_with_the_remedy() {
    // A CPU for which no emulator exists.
    let scratch = system(
        r"cp tree/bin/busybox tree/bin/alien; printf '\x4b\0' | dd of=tree/bin/alien bs=1 seek=18 conv=notrunc
        echo '#!/bin/alien' >tree/bin/script; chmod +x tree/bin/script",
    );
    for program in ["alien", "script"] {
        let outcome = scratch.sh_as_user(&format!("platterfs run disk.img -- {program}"));
        outcome.fails_with(&["another CPU", "qemu-user-static"]).exits(126);
    }
    // This limit belongs to the user namespace that sets it.
    let script = "unshare -Ur sh -c 'echo 0 >/proc/sys/user/max_user_namespaces
        setpriv --bounding-set=-all platterfs run disk.img -- true'";
    let remedy = ["user namespaces are forbidden", "sysctl user.max_user_namespaces"];
    scratch.sh_as_user(script).fails_with(&remedy).exits(125);
    scratch.sh_as_user("platterfs run absent.img").fails_with(&["No such file"]).exits(125);
    assert_tidy(&scratch, "bin etc home lost+found");
}

#[test]
fn owners_and_labels_that_cannot_be_kept_are_announced_without_a_terminal() {
    let scratch = system("");
    scratch
        .sh("debugfs -w -R 'ea_set / security.selinux system_u:object_r:root_t:s0' disk.img")
        .ok();
    let said = scratch.sh_as_user("platterfs run disk.img -- true").exits(0).stderr;
    assert!(said.contains("owners are emulated") && said.contains("/.autorelabel"), "{said}");
    let said = scratch.sh_mounting("platterfs run -o ro disk.img -- true").exits(0).stderr;
    assert_eq!(said, "");
}

#[test]
fn only_variables_that_lead_to_the_hosts_files_are_removed() {
    let script = "TMPDIR=/tmp SSL_CERT_FILE=$PWD PYTHONPATH=/bin:$PWD BASH_ENV=$PWD PERL5LIB=/bin \
        PYTHONUTF8=1 PIP_INDEX_URL=https://example.org/a DEST=/new platterfs run disk.img -- env |
        grep -oE '^(TMPDIR|SSL_CERT_FILE|PYTHONPATH|BASH_ENV|PERL5LIB|PYTHONUTF8|PIP_INDEX_URL|DEST)=' |
        sort | xargs";
    assert_eq!(system("").sh_as_user(script).ok(), "DEST= PERL5LIB= PIP_INDEX_URL= PYTHONUTF8=\n");
}

#[test]
fn a_hangup_under_nohup_ends_nothing() {
    // The command outlasts the five seconds after which a signal that ends it would be enforced.
    let script =
        "mkfifo out; nohup platterfs run disk.img -- sh -c 'echo; sleep 8; echo done' >out &
        { read -r; kill -HUP $!; cat; } <out; wait $!";
    assert_eq!(system("").sh_as_user(script).ok(), "done\n");
}

#[test]
fn read_only_volumes_are_not_written_and_need_no_mount_points() {
    let scratch = system(
        "printf '%s\\n' 'LABEL=data /data ext2 ro' 'LABEL=inner /data/inner ext2 rw' >tree/etc/fstab",
    );
    let script = "truncate -s 21M pi.img; printf ',16M\\n,2M\\n,2M\\n' | sfdisk -q pi.img
        mkdir data; echo signed >data/f; touch -d 2020-01-01 data/f
        mke2fs -q -L data -d data -E offset=$((17 << 20)) pi.img 2M >&2
        mke2fs -qF -L inner -E offset=$((19 << 20)) pi.img 2M >&2
        dd if=disk.img of=pi.img bs=1M seek=1 conv=notrunc; cp pi.img before
        platterfs run -o ro pi.img -- sh -ec 'cat /data/f; test -c /dev/null; ! touch /new'
        cmp pi.img before
        platterfs run pi.img -- cat /data/f 2>log; grep -c '/data/inner is not mounted' log
        cmp -i $((17 << 20)) pi.img before";
    assert_eq!(scratch.sh_as_user(script).ok(), "signed\nsigned\n1\n");
}
