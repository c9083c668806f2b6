//! What the package holds, and a file manager's day played with `gio`, the library under most.

use crate::common::Scratch;

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging");

#[test]
fn an_image_is_opened_used_and_ejected_as_a_file_manager_would() {
    let s = Scratch::new();
    s.write("home/letter.txt", "Dear all");
    // What stands in for the file manager notes the folder that it is asked to show.
    s.write(
        "home/.local/bin/xdg-open",
        "#!/bin/sh\necho \"$1\" >~/showing; mv ~/showing ~/shown\n",
    );
    s.sh(&format!(
        "{PACKAGING}/install.sh home/.local $PLATTERFS; chmod +x home/.local/bin/xdg-open
         desktop-file-validate home/.local/share/applications/platterfs.desktop
         $PLATTERFS mkfs --type fat32 --size 64M --label HOLIDAY 'home/my disk, één.img'
         mke2fs -q home/rootfs 1M; chown -R nobody: home"
    ))
    .ok();
    let said = s.sh_as_user(
        r#"export HOME=$PWD/home GIO_USE_VFS=local GIO_USE_VOLUME_MONITOR=unix
        export PATH=$HOME/.local/bin:$PATH; unset ${!XDG_@}; cd ~
        type=$(gio info -a standard::content-type rootfs); echo "${type##* }"
        gio open my*.img >&2
        for _ in {1..400}; do [ -e shown ] || sleep 0.05; done
        [ "$(cat shown)" = ~/HOLIDAY ]
        gio mount --list | grep -o 'HOLIDAY -> '
        gio mkdir HOLIDAY/Post; gio copy letter.txt HOLIDAY/Post/; gio copy letter.txt HOLIDAY/draft
        gio rename HOLIDAY/Post/letter.txt 'Sent letter.txt' >&2
        gio trash HOLIDAY/draft
        gio list HOLIDAY; gio list HOLIDAY/Post
        gio info -f HOLIDAY | grep -cE 'filesystem::(free|size): 6[0-9]{7}$'
        gio mount --unmount ~/HOLIDAY
        for _ in {1..400}; do [ ! -e HOLIDAY ] || sleep 0.05; done
        [ ! -e HOLIDAY ]; cp my*.img ../after.img"#,
    );
    assert_eq!(said.ok(), "application/x-ext-image\nHOLIDAY -> \nPost\nSent letter.txt\n2\n");
    s.assert_clean("after.img");
    let kept = s.sh("mtype -i after.img '::Post/Sent letter.txt'; mtype -i after.img ::.Trash-65534/files/draft");
    assert_eq!(kept.ok(), "Dear allDear all");
}

#[test]
fn the_package_holds_helpers_manual_and_completions() {
    let s = Scratch::new();
    s.sh(&format!(
        "dpkg-deb -x \"$(DPKG_DEB_COMPRESSOR_TYPE=none DEB_DIR=. {PACKAGING}/deb.sh $PLATTERFS)\" root"
    ))
    .ok();
    assert!(s.sh("dpkg-deb -f *.deb Depends").ok().starts_with("fuse3, libc6"));
    let help = s.platterfs(&["--help"]).ok();
    let commands = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<_> = commands.map_while(|line| line.split_whitespace().next()).collect();
    assert!(commands.len() > 10);
    for command in commands.iter().filter(|command| **command != "help") {
        s.sh(&format!("zgrep -q SYNOPSIS root/usr/share/man/man1/platterfs-{command}.1.gz")).ok();
    }
    assert!(s.sh("root/usr/sbin/mount.fuse.platterfs --help").ok().starts_with("Mount"));
    assert!(s.sh("root/usr/sbin/umount.fuse.platterfs --help").ok().starts_with("Unmount"));
    let offered = s.sh("set +u; . root/usr/share/bash-completion/completions/platterfs
        COMP_WORDS=(platterfs mkfs --type ex) COMP_CWORD=3; _platterfs platterfs ex --type; echo ${COMPREPLY[*]}");
    assert_eq!(offered.ok(), "exfat ext2 ext3 ext4\n");
}
