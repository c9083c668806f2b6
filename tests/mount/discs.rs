//! ISO 9660, judged by the tree that went in, by xorriso and by Linux.

use crate::common::{Scratch, noise};

/// Prints all that Rock Ridge stores of the tree in the current folder.
const SURVEY: &str = r"find . -mindepth 1 ! -name rr_moved ! -type d -printf '%p %y %m %U:%G %s %Ts %l\n' \
        -o ! -name rr_moved -printf '%p %m %U:%G %Ts\n' | sort
    find . -type f -exec md5sum {} + | sort; find . -type b,c -exec stat -c %t:%T {} + | sort";

fn posix_tree() -> Scratch {
    let s = Scratch::new();
    s.write("tree/noise", noise(1, 300_001));
    s.sh(r"cd tree; long=$(printf %0250d 7); deep=$(seq -s / 12); mkdir -p $deep many $long
        seq 40000 >text; truncate -s 400000 text; echo deep >$deep/file; : >empty
        echo 1 >Makefile; echo 2 >makefile; echo 3 >'what: chương 7?;1'; echo far >$long/$long
        for n in {1..60}; do echo $n >many/entry-$n; done
        ln -s ./$long/../$long/$long long; ln -s /etc/../x absolute; ln -s / root; ln noise twin
        mknod null c 1 3; mknod disk b 8 17; mkfifo pipe; chown 7:70000 text; chmod 4751 text
        find . -exec touch -hd @1234567890 {} +")
        .ok();
    s
}

#[test]
fn rock_ridge_shows_what_linux_shows() {
    let s = posix_tree();
    s.sh("export TZ=Asia/Kathmandu; xorriso -as mkisofs -quiet -R -J --hardlinks -o x.iso tree
        rm tree/long; mkzftree tree packed; genisoimage -quiet -R -z -o g.iso packed; mkdir m")
        .ok();
    let each = |mount: &str, unmount: &str| {
        format!("for disc in x:a g:b; do {mount} m; (cd m; {SURVEY}); {unmount} m; done")
    };
    let ours = s.sh_mounting(&each("platterfs mount ${disc%:*}.iso", "platterfs unmount")).ok();
    let linux = each("mount -t iso9660 -o ro /dev/ubd${disc#*:}", "umount");
    assert_eq!(ours, s.linux(&["x.iso", "g.iso"], &linux).ok());
    assert!(ours.contains("./text f 4751 7:70000 400000 1234567890"), "{ours}");
    let copied = format!("$PLATTERFS get x.iso / ours; cd ours; test noise -ef twin; {SURVEY}");
    let extracted =
        format!("xorriso -osirrox on -indev x.iso -extract / theirs; cd theirs; {SURVEY}");
    let contents = |script: &str| -> Vec<String> {
        s.sh(script).ok().lines().filter(|line| line.contains("  ./")).map(Into::into).collect()
    };
    assert_eq!(contents(&copied), contents(&extracted));
}

#[test]
fn each_set_of_names_can_be_chosen() {
    let s = Scratch::new();
    let script = "mkdir m tree; echo text >'tree/a: long name'; echo >tree/readme
        genisoimage -quiet -V 'My disc' -R -J -o d.iso tree; chmod 444 d.iso
        for options in ro norock norock,nojoliet; do
            platterfs mount -o $options d.iso m; echo m/*; cat m/readme >&2
            fails touch m/new; platterfs unmount m
        done
        platterfs mount -o uid=5,gid=6 d.iso m; stat -c %u:%g m/readme; platterfs unmount m";
    let names = "m/a: long name m/readme\nm/a_ long name m/readme\nm/A__LONG_ m/README\n5:6\n";
    assert_eq!(s.sh_as_user(script).ok(), names);
    let info = s.platterfs(&["info", "--json", "d.iso"]).json();
    assert_eq!((&info["type"], &info["label"]), (&"iso9660".into(), &"My disc".into()));
    assert_eq!(info["serial"], s.sh("blkid -po value -s UUID d.iso").ok().trim());
    assert_eq!(info["files"], 2);
    let before = s.read("d.iso");
    s.platterfs(&["rm", "d.iso", "/readme"]).fails_with(&["only reads ISO 9660"]);
    s.platterfs(&["mkfs", "--type", "fat12", "d.iso"]).fails_with(&["--force"]);
    assert!(s.read("d.iso") == before);
}

/// xorriso is stopped once it has written the directory, and the data is put in by hand.
#[test]
fn a_file_over_4_gib_is_read_across_its_extents() {
    let s = Scratch::new();
    let script = "mkdir m tree; echo first >tree/big; truncate -s 5G tree/big
        xorriso -as mkisofs -quiet -R -iso-level 3 tree | head -c 1M >d.iso || true
        start=$(grep -abo first d.iso | cut -d: -f1); truncate -s 6G d.iso
        for at in $((2**32 - 2050)) $((5 * 2**30 - 4)); do
            printf mark | dd of=d.iso bs=1 seek=$((start + at)) conv=notrunc status=none
            platterfs mount d.iso m; dd if=m/big bs=1 skip=$at count=4 status=none
            stat -c ' %s' m/*; platterfs unmount m
        done";
    assert_eq!(s.sh_mounting(script).ok(), "mark 5368709120\n".repeat(2));
}

#[test]
fn the_last_session_is_read() {
    let s = Scratch::new();
    s.sh("mkdir 1 2 3; echo earlier >1/a; echo kept >1/b; echo new >2/a; echo more >3/c
        genisoimage -quiet -R -J -o cd.iso 1; last=0
        for n in 2 3; do
            next=$(($(stat -c %s cd.iso) / 2048 + 11400))
            genisoimage -quiet -R -J -C $last,$next -M cd.iso -o session $n
            dd if=session of=cd.iso bs=2048 seek=$next; last=$next
        done
        for n in 1 2 3; do xorriso -dev dvd.iso -map $n /; done
        xorriso -as mkisofs -quiet -R -o other.iso 2; cat dvd.iso other.iso >joined.iso")
        .ok();
    for disc in ["cd.iso", "dvd.iso", "joined.iso", "--offset=0 cd.iso"] {
        let read = s.sh(&format!("for f in a b c; do $PLATTERFS cat {disc} /$f; done"));
        assert_eq!(read.ok(), "new\nkept\nmore\n", "{disc}");
    }
}

#[test]
fn the_sessions_of_an_overwritten_disc_are_not_shown() {
    let s = Scratch::new();
    s.write("first/old", noise(1, 900_000));
    s.write("new/installer", noise(2, 300_000));
    s.sh("mkdir second; echo two >second/more
        xorriso -dev inheriting -map first /; cp inheriting replacing
        xorriso -dev inheriting -map second /; xorriso -dev replacing -rm /old -- -map second /
        SOURCE_DATE_EPOCH=1700000000 xorriso -as mkisofs -R -o new.iso new")
        .ok();
    for stick in ["inheriting", "replacing"] {
        s.sh(&format!("dd if=new.iso of={stick} conv=notrunc")).ok();
        let listing = s.platterfs(&["ls", stick]);
        assert!(listing.stderr.contains("is ignored"), "{}", listing.stderr);
        assert_eq!(listing.ok(), "installer\n");
    }
}

#[test]
fn joliet_is_shown_if_rock_ridge_hides_every_file() {
    let s = Scratch::new();
    s.write("tree/readme.txt", "hello");
    s.sh("genisoimage -quiet -R -J -hide readme.txt -o disc.iso tree").ok();
    assert_eq!(s.platterfs(&["cat", "disc.iso", "readme.txt"]).ok(), "hello");
}

#[test]
fn a_hybrid_opens_its_efi_partition_unless_more_is_asked_for() {
    let s = Scratch::new();
    s.sh("mkdir m tree; echo disc >tree/f; seq 999 >tree/loader; echo efi >f
        mkfs.fat -C -n ESP esp 720; mcopy -i esp f ::; cp esp tree")
        .ok();
    let appended =
        "-e --interval:appended_partition_2:all:: -no-emul-boot -append_partition 2 0xef esp";
    for layout in [
        appended.into(),
        format!("{appended} -appended_part_as_gpt"),
        format!("{appended} -appended_part_as_gpt -partition_offset 16"),
        "-e esp -no-emul-boot -efi-boot-part --efi-boot-image".into(),
    ] {
        let script = format!(
            "rm -f h.iso; xorriso -as mkisofs -quiet -R -V DISC -b loader -no-emul-boot \
                -eltorito-alt-boot {layout} -o h.iso tree
            platterfs cat h.iso /f 2>log; grep -c 'also.*iso9660' log; platterfs cat --offset 0 h.iso /f
            platterfs mount --all h.iso m; echo m/*; cat m/*/f; echo >m/ESP/new
            platterfs unmount m; platterfs cat h.iso /new"
        );
        let expected = "efi\n1\ndisc\nm/DISC m/ESP\ndisc\nefi\n\n";
        assert_eq!(s.sh_mounting(&script).ok(), expected, "{layout}");

        let info = s.platterfs(&["info", "--json", "h.iso"]).json();
        assert_eq!(info["type"], "fat12");
        let info = s.platterfs(&["info", "--json", "--offset", "0", "h.iso"]).json();
        let listed = info["boot_images"].as_array().unwrap().iter();
        let ours: String = listed.map(|it| format!("{}\n", it["offset"])).collect();
        let report =
            "xorriso -indev h.iso -report_el_torito plain | awk '/boot img/ { print $NF * 2048 }'";
        assert_eq!(ours, s.sh(report).ok());
        assert!(s.platterfs(&["info", "h.iso"]).ok().contains("EFI at offset"));
    }
}

#[test]
fn damage_is_named_with_its_place_and_the_rest_is_read() {
    let s = Scratch::new();
    s.write("tree/z", noise(2, 100_000));
    s.sh("mkdir -p tree/dir/loop; echo fine >tree/a; genisoimage -quiet -no-pad -o d.iso tree")
        .ok();
    let disc = s.read("d.iso");
    let record = |name: &[u8]| disc.windows(name.len()).rposition(|it| it == name).unwrap() - 32;
    let (dir, inner) = (record(b"\x03DIR"), record(b"\x04LOOP"));
    s.patch("d.iso", inner as u64 + 2, &disc[dir + 2..dir + 10]);
    s.platterfs(&["get", "d.iso", "/", "looped"]).fails_with(&["/DIR/LOOP", "more than one entry"]);
    s.patch("d.iso", inner as u64, &[5]);
    s.platterfs(&["ls", "d.iso", "/DIR"]).fails_with(&[&format!("record at byte {inner}")]);
    s.write("d.iso", &disc[..disc.len() - 50_000]);
    s.platterfs(&["cat", "d.iso", "/Z"]).fails_with(&["lacks the last 50000 bytes", "ends before"]);
    assert_eq!(s.platterfs(&["cat", "d.iso", "/A"]).ok(), "fine\n");
}
