//! `run`: binds, the resolver, read-only roots, emulated owners and the boot tools.

use crate::{assert_all_clean, debugfs, disk, stored};

const BUSYBOX: &str = "cp /bin/busybox root/usr/bin
    for name in $(busybox --list); do [ -e root/bin/$name ] || ln -s busybox root/bin/$name; done";

/// Defines `add PROGRAM...`, which copies the host's programs and their libraries to `root/opt`.
const ADD: &str = r#"add() {
    mkdir -p root/opt; cp "$@" root/opt
    for library in $(ldd "$@" | grep -oP '\s\K/\S+' | sort -u); do
        mkdir -p "root${library%/*}/"; cp "$library" "root$library"
    done
}"#;

#[test]
fn binds_bring_in_directories_and_files_and_leave_nothing() {
    let s = disk(BUSYBOX);
    let script = "mkdir out in; echo given | tee in/f >one:file
        platterfs run --bind out:/home/pi/new/out --bind $PWD/in:/mnt:ro --bind one:file:/etc/one \
            --bind /dev/null:/dev/extra disk.img -- \
            sh -ec 'cat /mnt/f /etc/one >/home/pi/new/out/both; test -c /dev/extra; ! touch /mnt/g'
        cat out/both; ls in
        platterfs run --bind absent:/mnt disk.img -- true || echo $?
        platterfs run --bind in:/etc/passwd disk.img -- true || echo $?
        platterfs run --bind in:mnt disk.img -- true || echo $?";
    assert_eq!(s.sh_as_user(script).ok(), "given\ngiven\nf\n125\n125\n2\n");
    assert_eq!(
        [stored(&s, 2, "/mnt"), stored(&s, 2, "/etc/one"), stored(&s, 3, "/pi/new")],
        [""; 3]
    );
    assert_all_clean(&s);
}

#[test]
fn the_command_can_replace_the_resolver() {
    let s = disk(&format!("{BUSYBOX}; echo own >root/etc/resolv.conf"));
    let inside =
        |line: &str| s.sh_mounting(&format!("platterfs run disk.img -- sh -ec '{line}'")).ok();
    let hosts = std::fs::read_to_string("/etc/resolv.conf").unwrap();
    assert_eq!(inside("cd /etc; mv resolv.conf old; mv old resolv.conf; cat resolv.conf"), hosts);
    assert_eq!(debugfs(&s, 2, "cat /etc/resolv.conf"), "own\n");
    assert_eq!(
        inside("cd /etc; ln -sf ../run/stub resolv.conf; readlink resolv.conf"),
        "../run/stub\n"
    );
    assert!(debugfs(&s, 2, "stat /etc/resolv.conf").contains("../run/stub"));
    assert_eq!(inside("cd /etc; echo new >next; mv next resolv.conf; cat resolv.conf"), "new\n");
    assert_eq!(debugfs(&s, 2, "cat /etc/resolv.conf"), "new\n");
    assert_all_clean(&s);
}

#[test]
fn a_root_that_we_only_read_runs_read_only_or_under_an_overlay() {
    let s = disk(&format!("{BUSYBOX}; mksquashfs root root.sqfs -quiet -noI -noD -noF; mkdir in"));
    let script = "cp root.sqfs before
        platterfs run --bind in:/mnt root.sqfs -- sh -ec 'test -c /dev/null; cat /proc/1/comm; ! touch /f' 2>log
        grep -c -- '-o snapshot' log
        platterfs run -o snapshot root.sqfs -- sh -ec 'echo kept >>/etc/group; rm -r /boot; tail -1 /etc/group'
        cmp root.sqfs before";
    assert_eq!(s.sh_as_user(script).ok(), "platterfs\n1\nkept\n");
    assert_eq!(s.sh_mounting(script).ok(), "platterfs\n1\nkept\n");
}

#[test]
fn a_run_that_fills_a_volume_names_the_command_that_helps() {
    let s = disk(BUSYBOX);
    let full =
        s.sh_mounting("platterfs run disk.img -- dd if=/dev/zero of=/home/f bs=64k count=99");
    let command = "`platterfs resize --size +1G --partition 3 disk.img`";
    assert_eq!(full.fails_with(&["/home", command]).stderr.matches("resize").count(), 1);
}

#[test]
fn owners_are_stored_without_subordinate_ids() {
    let s = disk(&format!(
        "{BUSYBOX}; {ADD}; add /usr/bin/{{sed,setpriv,stat}}; chmod 4755 home/pi/rc"
    ));
    s.write(
        "inside",
        "cd /home/pi; mkdir new; chown 1001:1002 new; ln -s /etc/group link; chown -h 5:6 ../pi/link
         cp -p rc /copy; chmod 644 rc; /opt/sed -i s/no/yes/ rc; /opt/stat -c %u:%g new link /home/pi/rc /etc/group
         /opt/setpriv --reuid 42 --regid 43 --groups 7 sh -c 'id -u; id -g; touch /theirs'; id -u
         chown 9 /absent 2>&1 || true; chown 9 /srv/data 2>&1 || true",
    );
    let outcome = s.sh_as_user(r#"platterfs run disk.img -- sh -ec "$(cat inside)""#);
    assert!(outcome.stderr.contains("owners are emulated"), "{}", outcome.stderr);
    let errors =
        "chown: /absent: No such file or directory\nchown: /srv/data: Read-only file system\n";
    assert_eq!(outcome.ok(), format!("1001:1002\n5:6\n1000:1000\n0:0\n42\n43\n0\n{errors}"));
    assert_eq!(
        [stored(&s, 3, "/pi/new"), stored(&s, 3, "/pi/link")],
        ["0755 1001 1002", "0777 5 6"]
    );
    assert_eq!(
        [stored(&s, 3, "/pi/rc"), stored(&s, 2, "/copy")],
        ["0644 1000 1000", "04755 1000 1000"]
    );
    assert_eq!([stored(&s, 2, "/theirs"), stored(&s, 2, "/etc/group")], ["0644 42 43", "0644 0 0"]);
    assert_all_clean(&s);
}

#[test]
fn the_boot_tools_find_the_images_own_volumes() {
    let s = disk(&format!(
        "{BUSYBOX}; {ADD}; add /usr/sbin/blkid
         mkdir -p root/etc/default root/usr/share/initramfs-tools/conf-hooks.d; : >root/etc/default/grub"
    ));
    s.write(
        "inside",
        r#"source=$(awk '$2 == "/" {print $1}' /proc/mounts); echo $source
         uuid=$(/opt/blkid -p -o value -s UUID $source); readlink -f /dev/disk/by-uuid/$uuid; echo $uuid
         MODULES=dep; for file in /etc/default/grub.d/*.cfg /usr/share/initramfs-tools/conf-hooks.d/*; do . $file; done
         echo $GRUB_DEVICE_PARTUUID $GRUB_PRELOAD_MODULES $MODULES $FSTYPE"#,
    );
    let said = s.sh_as_user(r#"platterfs run disk.img -- sh -ec "$(cat inside)""#).ok();
    let uuid = "11111111-2222-3333-4444-555555555555";
    assert_eq!(said, format!("/dev/sda2\n/dev/sda2\n{uuid}\n0a1b2c3d-02 part_msdos most ext4\n"));
    assert_eq!(stored(&s, 2, "/etc/default/grub.d"), "");
    assert!(!debugfs(&s, 2, "ls /usr/share/initramfs-tools/conf-hooks.d").contains("platterfs"));
    assert_all_clean(&s);
}
