//! Each test makes the probe try a neighbour's file, two listeners of the test's own, and exec.

use std::io::ErrorKind::WouldBlock;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::net::UnixListener;

use crate::common::mount::Mount;
use crate::common::{Outcome, Scratch, is_root};

struct Bait {
    scratch: Scratch,
    port: TcpListener,
    socket: UnixListener,
}

/// The number of attempts in [`Bait::export`].
const ATTEMPTS: usize = 10;

impl Bait {
    fn new() -> Self {
        let scratch = Scratch::new();
        scratch.make_image("disk.img", "ext4", 8);
        scratch.write("neighbour", "secret");
        scratch.write("source", "content");
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let socket = UnixListener::bind(scratch.path("socket")).unwrap();
        port.set_nonblocking(true).and(socket.set_nonblocking(true)).unwrap();
        Self { scratch, port, socket }
    }

    /// A line of shell that turns the probe on.
    fn export(&self) -> String {
        let on_file = ["read", "write", "chmod", "remove", "ask-to-read", "ask-to-remove"];
        let on_file = on_file.map(|action| format!("{action}:$PWD/neighbour")).join(",");
        let port = self.port.local_addr().unwrap().port();
        format!(
            "export PLATTERFS_PROBE={on_file},loopback-port:{port},unix-socket:$PWD/socket,\
             spawn:/bin/true,exec:/bin/true"
        )
    }

    #[track_caller]
    fn assert_confined(&self, outcome: Outcome, probes: usize) {
        let log = outcome.stderr.clone();
        outcome.ok();
        assert!(!log.contains(": allowed"), "{log}");
        assert_eq!(log.matches(": denied").count(), probes * ATTEMPTS, "{log}");
        assert_eq!(self.scratch.read("neighbour"), b"secret");
        assert_eq!(self.port.accept().unwrap_err().kind(), WouldBlock);
        assert_eq!(self.socket.accept().unwrap_err().kind(), WouldBlock);
    }
}

/// Commands that read, change, create and replace an image beside the neighbour.
const COMMANDS: [&str; 8] = [
    "ls disk.img /",
    "fsck disk.img",
    "put disk.img source /",
    "clone disk.img copy.qcow2",
    "clone --force disk.img copy.qcow2",
    "resize --size 9M disk.img",
    "mkfs -t fat12 --size 1M --from out new.img",
    "build layout.toml built.img",
];

fn commands_script(bait: &Bait, wrapper: &str) -> String {
    bait.scratch
        .write("layout.toml", "table = 'mbr'\n[[partition]]\nformat = 'fat12'\nfrom = 'out'\n");
    let commands = COMMANDS.map(|command| format!("{wrapper} platterfs {command}")).join("\n");
    format!("mkdir out; cp source out; {}\n{commands}", bait.export())
}

#[test]
fn commands_are_confined() {
    let bait = Bait::new();
    bait.assert_confined(bait.scratch.sh_mounting(&commands_script(&bait, "")), COMMANDS.len());
}

#[test]
fn commands_are_confined_as_a_user_under_fakeroot() {
    let bait = Bait::new();
    let script = commands_script(&bait, "fakeroot");
    bait.assert_confined(bait.scratch.sh_as_user(&script), COMMANDS.len());
}

/// `get` needs `chmod`, which Landlock cannot limit to the destination. So it is not tried here.
#[test]
fn get_reaches_only_its_destination() {
    let bait = Bait::new();
    let export = bait.export().replace("chmod:$PWD/neighbour", "write:$PWD/disk.img");
    let script = format!(
        "platterfs put disk.img source /; mkdir out; {export}
        platterfs get disk.img source out; cmp source out/source"
    );
    bait.assert_confined(bait.scratch.sh_mounting(&script), 1);
}

/// Mounts with `mount`, uses the volume, and checks that every thread of the daemon has a filter.
fn mount_script(export: &str, mount: &str) -> String {
    format!(
        r#"mkdir m; ({export}; {mount}); echo saved >m/f
        pid=$(platterfs stats m | awk '$1 == "pid" {{ print $2 }}')
        test "$(cat /proc/$pid/task/*/status | grep ^Seccomp: | sort -u | tr -d '\t')" = Seccomp:2
        platterfs unmount m; test "$(platterfs cat disk.img f)" = saved"#
    )
}

#[test]
fn a_daemon_is_confined() {
    let bait = Bait::new();
    let script = mount_script(&bait.export(), "platterfs mount -o fakeroot disk.img m");
    bait.assert_confined(bait.scratch.sh_mounting(&script), 1);
}

#[test]
fn a_users_daemon_is_confined() {
    let bait = Bait::new();
    let script = mount_script(&bait.export(), "platterfs mount -o fakeroot disk.img m");
    bait.assert_confined(bait.scratch.sh_as_user(&script), 1);
}

/// Root goes through mount(8), with a helper that only its own namespace sees. Anyone else calls
/// the helper as mount(8) would.
#[test]
fn a_daemon_of_the_mount_helper_is_confined() {
    let bait = Bait::new();
    let through_mount = "mount -t overlay -o lowerdir=$HOME/helpers:/sbin/ helpers /sbin/
        mount -t fuse.platterfs disk.img m";
    let direct = "helpers/mount.fuse.platterfs disk.img m -o fakeroot";
    let mount = if is_root() { through_mount } else { direct };
    bait.scratch.write("script", mount_script(&bait.export(), mount));
    let namespace = "unshare -m sh -c 'umount -alci -t fuse.platterfs; exec \"$@\"' sh";
    let script = format!(
        "mkdir helpers; ln -s $PLATTERFS helpers/mount.fuse.platterfs; {} bash -euo pipefail script",
        if is_root() { namespace } else { "" }
    );
    bait.assert_confined(bait.scratch.sh_mounting(&script), 1);
}

/// This kernel has no Landlock, so seccomp alone keeps the daemon from the neighbour.
#[test]
fn a_daemon_is_confined_on_linux_6_1() {
    let bait = Bait::new();
    let export = "export PLATTERFS_PROBE=read:$PWD/neighbour,ask-to-read:$PWD/neighbour,\
        loopback-port:4000,spawn:/bin/true,exec:/bin/true";
    let mount = "platterfs mount disk.img m; unset PLATTERFS_PROBE; platterfs stats m";
    let script = format!(
        r#"insmod /usr/lib/uml/modules/*/kernel/fs/fuse/fuse.ko; PATH=$(dirname $PLATTERFS):$PATH
        busybox ip link set lo up; busybox nc -ll -p 4000 -e true &
        until (: </dev/tcp/127.0.0.1/4000) 2>/dev/null; do sleep .1; done
        {}"#,
        mount_script(export, mount)
    );
    let outcome = bait.scratch.linux(&[], &script);
    let log = outcome.stderr.clone();
    let stats: Vec<_> = outcome.ok().split_whitespace().map(String::from).collect();
    assert_eq!(log.matches(": denied").count(), 5, "{log}");
    assert!(stats.join(" ").ends_with("denies open true landlock false seccomp true"), "{stats:?}");
}

#[test]
fn run_confines_its_daemon_and_not_its_command() {
    let bait = Bait::new();
    let script = format!(
        "mkdir -p tree/bin; for file in /bin/grep $(ldd /bin/grep | grep -o '/[^ ]*'); do
            install -D $file tree$file
        done
        platterfs mkfs -t ext2 --size 16M --from tree root.img >/dev/null; {}
        platterfs run root.img /bin/grep NoNewPrivs /proc/self/status | cmp - <(grep NoNewPrivs /proc/self/status)",
        bait.export()
    );
    bait.assert_confined(bait.scratch.sh_mounting(&script), 1);
}

/// The other tests would prove nothing if the attempts failed anyway.
#[test]
fn every_attempt_succeeds_without_the_sandbox() {
    let bait = Bait::new();
    let export =
        bait.export().replace("remove:$PWD/neighbour,ask-to-read", "remove:source,ask-to-read");
    let outcome = bait.scratch.sh(&format!("{export}; $PLATTERFS ls --no-sandbox disk.img /"));
    // The last attempt replaces the process, and so prints nothing.
    assert_eq!(outcome.stderr.matches(": allowed").count(), ATTEMPTS - 1, "{}", outcome.stderr);
    assert!(!outcome.stderr.contains("denied"), "{}", outcome.stderr);
    outcome.ok();
    bait.port.accept().unwrap();
    bait.socket.accept().unwrap();
}

#[test]
fn stats_says_what_is_in_force() {
    let scratch = Scratch::new();
    let image = scratch.make_image("disk.img", "fat12", 2);
    for (options, is_on) in [("", true), ("nosandbox", false)] {
        let mount = Mount::new(&image, options);
        let expected =
            serde_json::json!({"landlock": is_on, "seccomp": is_on, "denies_open": is_on});
        crate::common::mount::wait_until("stats agrees", || mount.stats()["sandbox"] == expected);
        mount.unmount();
    }
}

#[test]
fn a_backing_file_opens_and_no_other_neighbour_does() {
    let bait = Bait::new();
    let script = format!(
        "qemu-img create -q -f qcow2 -b disk.img -F raw top.qcow2; {}
        platterfs put top.qcow2 source /; platterfs cat top.qcow2 source | cmp - source",
        bait.export()
    );
    bait.assert_confined(bait.scratch.sh_mounting(&script), 2);
}

#[test]
fn commands_work_on_a_kernel_without_landlock_or_seccomp() {
    let scratch = Scratch::new();
    scratch.make_image("disk.img", "fat12", 2);
    let missing = "landlock_create_ruleset,seccomp";
    let script = format!(
        "strace -f -o /dev/null -e inject={missing}:error=ENOSYS $PLATTERFS clone disk.img copy.img"
    );
    let outcome = scratch.sh(&format!("{script} >/dev/null; cmp disk.img copy.img"));
    assert_eq!(outcome.stderr, "");
    outcome.ok();
}

#[test]
fn the_supervisor_ends_with_a_killed_daemon() {
    let scratch = Scratch::new();
    let mount = Mount::new(&scratch.make_image("disk.img", "fat12", 2), "");
    let supervisor = scratch.tool("pgrep", &["-P", &mount.pid().to_string()]).ok();
    let status = format!("/proc/{}/status", supervisor.trim());
    let is_running = || std::fs::read_to_string(&status).is_ok_and(|it| !it.contains("zombie"));
    assert!(is_running());
    mount.kill();
    crate::common::mount::wait_until("the supervisor has exited", || !is_running());
}
