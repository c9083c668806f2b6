//! Disks in zip and tar archives, OVA files, Vagrant boxes and bzip2 files.

use crate::common::Scratch;
use crate::scene;

#[track_caller]
fn assert_holds_disk(s: &Scratch, file: &str) {
    assert_eq!(s.platterfs(&["cat", "--partition", "2", file, "/hello"]).ok(), "hello\n", "{file}");
    s.sh(&format!("$PLATTERFS clone --force {file} copy; cmp copy disk.img")).ok();
}

fn flip(s: &Scratch, file: &str, at: usize) {
    s.patch(file, at as u64, &[!s.read(file)[at]]);
}

fn position(s: &Scratch, file: &str, needle: &[u8]) -> usize {
    s.read(file).windows(needle.len()).position(|bytes| bytes == needle).unwrap()
}

#[test]
fn the_one_disk_of_an_archive_is_chosen() {
    let s = scene();
    s.sh("echo read me >README; gzip -k README; cp --sparse=always disk.img disk.raw
          long=$(printf 'd%.0s' {1..120}); mkdir $long; ln disk.img $long/disk
          zip -q deflated README README.gz disk.img
          zip -q0 stored disk.img README
          zip -q -fz zip64 disk.img
          zip -q -Z bzip2 bzipped disk.img
          cat disk.img | zip -q - - | cat >streamed.zip
          bsdtar --format zip -cf - README $long | cat >bsd.zip
          xz -0k disk.img; zip -q0 outer README.gz disk.img.xz
          tar -cf plain.tar README $long
          tar --format=oldgnu -Sczf old-sparse.tgz disk.raw
          for version in 0.0 0.1 1.0; do
              tar --format=pax --sparse-version=$version -Scf - disk.raw | zstd -q1 >$version.tzst
          done
          tar -cf - ./README ./disk.img | xz -0 >disk.txz
          tar -Scjf disk.tbz disk.raw
          { head -c 5M disk.img | bzip2 -1; tail -c 4M disk.img | bzip2; head -c 100 /dev/zero; } >joined.bz2")
        .ok();
    let files = "deflated.zip stored.zip zip64.zip bzipped.zip streamed.zip bsd.zip outer.zip \
                 plain.tar old-sparse.tgz 0.0.tzst 0.1.tzst 1.0.tzst disk.txz disk.tbz joined.bz2";
    files.split_whitespace().for_each(|file| assert_holds_disk(&s, file));
    let info = s.platterfs(&["info", "--json", "outer.zip"]).json();
    let types: Vec<_> =
        info["containers"].as_array().unwrap().iter().map(|it| &it["type"]).collect();
    assert_eq!(types, ["zip", "xz"]);
}

#[test]
fn appliances_and_boxes_open_and_several_disks_are_listed() {
    let s = scene();
    s.sh("qemu-img convert -O vmdk -o subformat=streamOptimized disk.img disk1.vmdk
          mke2fs -qF -t ext2 -d tree data.img 2M
          qemu-img convert -O vmdk -o subformat=streamOptimized data.img disk2.vmdk
          echo '<Envelope/>' >vm.ovf; echo '{}' >metadata.json
          for file in vm.ovf disk1.vmdk disk2.vmdk; do
              echo \"SHA256($file)= $(sha256sum <$file | cut -c-64)\"
          done >vm.mf
          tar --format=ustar -cf one.ova vm.ovf vm.mf disk1.vmdk
          tar --format=ustar -cf two.ova vm.ovf vm.mf disk1.vmdk disk2.vmdk
          qemu-img convert -O qcow2 disk.img box.img
          tar -czf libvirt.box ./metadata.json ./box.img")
        .ok();
    assert_holds_disk(&s, "one.ova");
    assert_holds_disk(&s, "libvirt.box");
    s.platterfs(&["ls", "two.ova"]).fails_with(&["several", "disk1.vmdk", "disk2.vmdk"]);
    s.platterfs(&["clone", "two.ova", "new"]).fails_with(&["several disks", "disk2.vmdk"]);
    for volume in ["disk1.vmdk/2", "disk2.vmdk"] {
        assert_eq!(s.platterfs(&["cat", "--volume", volume, "two.ova", "/hello"]).ok(), "hello\n");
    }
    assert_eq!(
        s.platterfs(&["cat", "--volume", "disk1.vmdk/2", "one.ova", "/hello"]).ok(),
        "hello\n"
    );
    s.sh("$PLATTERFS clone --volume disk1.vmdk two.ova first; cmp first disk.img").ok();
    // Only the manifest covers this byte of the VMDK's descriptor.
    flip(&s, "one.ova", position(&s, "one.ova", b"ddb.adapterType"));
    s.platterfs(&["info", "one.ova"]).fails_with(&["disk1.vmdk", "SHA256"]);
}

#[test]
fn related_files_are_found_in_the_archive_and_never_on_the_host() {
    let s = scene();
    s.sh("mkdir vm; qemu-img convert -O vmdk -o subformat=monolithicFlat disk.img vm/disk.vmdk
          zip -qr flat vm
          qemu-img create -qf qcow2 -b disk.img -F raw top.qcow2
          qemu-img create -qf qcow2 -b $PWD/disk.img -F raw absolute.qcow2
          zip -q both top.qcow2 disk.img; zip -q alone top.qcow2; tar -cf absolute.tar absolute.qcow2
          cp vm/disk-flat.vmdk .; zip -qj descriptor vm/disk.vmdk; rm -r vm")
        .ok();
    assert_holds_disk(&s, "flat.zip");
    s.sh("$PLATTERFS clone --volume top.qcow2 both.zip merged; cmp merged disk.img").ok();
    for archive in ["alone.zip", "absolute.tar", "descriptor.zip"] {
        s.platterfs(&["info", "--allow-backing", archive]).fails_with(&["not in the archive"]);
    }
}

#[test]
fn damage_and_bombs_are_errors() {
    let s = scene();
    s.sh("zip -q deflated disk.img; zip -q0 stored disk.img; zip -qP secret locked disk.img
          bzip2 -k disk.img; tar -cf whole.tar disk.img; tar -czf files.tgz tree
          head -c 100000 deflated.zip >short.zip; head -c 5M whole.tar >short.tar
          head -c 100000 disk.img.bz2 >short.bz2
          cp deflated.zip understated.zip; ln disk.img copy.img; zip -q overlapping disk.img copy.img")
        .ok();
    for file in ["deflated.zip", "stored.zip", "disk.img.bz2"] {
        flip(&s, file, s.read(file).len() / 2);
    }
    let directory = position(&s, "understated.zip", b"PK\x01\x02");
    s.patch("understated.zip", directory as u64 + 24, &(1u32 << 20).to_le_bytes());
    let bytes = s.read("overlapping.zip");
    let second = bytes.windows(4).rposition(|it| it == b"PK\x01\x02").unwrap();
    s.patch("overlapping.zip", second as u64 + 42, &[0; 4]);
    s.sh("zip -q huge disk.img").ok();
    s.patch("huge.zip", directory as u64 + 24, &(3u32 << 30).to_le_bytes());
    s.sh("gzip huge.zip").ok();
    for (file, words) in [
        ("deflated.zip", "checksum"),
        ("stored.zip", "checksum"),
        ("disk.img.bz2", "checksum"),
        ("understated.zip", "checksum"),
        ("locked.zip", "encrypted"),
        ("short.zip", "cut short"),
        ("short.tar", "cut short"),
        ("short.bz2", "cut short"),
        ("overlapping.zip", "overlap"),
        ("huge.zip.gz", "limit of 1 GiB"),
        ("files.tgz", "none of its files"),
    ] {
        s.platterfs(&["clone", file, "copy"]).fails_with(&[file, words]);
        assert!(!s.path("copy").exists());
    }
}

#[test]
fn an_archive_is_never_written() {
    let s = scene();
    s.sh("cp disk.img other.img; tar -cf one.tar disk.img; tar -cf two.tar disk.img other.img
          zip -q0 one disk.img; sha1sum one.tar two.tar one.zip >sums")
        .ok();
    for (archive, volume) in [("one.tar", "2"), ("one.zip", "2"), ("two.tar", "other.img/2")] {
        for command in
            ["put @ sums /new", "trim @", "resize --size +1M @", "mkfs --force -t ext2 @"]
        {
            let line = command.replace('@', &format!("--volume {volume} {archive}"));
            s.platterfs(&line.split(' ').collect::<Vec<_>>()).fails_with(&[]);
        }
        s.platterfs(&["mkfs", "-t", "ext2", archive]).fails_with(&["archive", "--force"]);
    }
    s.sh("sha1sum -c sums").ok();
}

#[test]
fn a_card_that_once_held_an_archive_is_a_disk() {
    let s = scene();
    s.sh("zip -q old tree/text; tar -cf old.tar tree/text; cp disk.img card").ok();
    for archive in ["old.zip", "old.tar"] {
        s.patch("card", 0, &s.read(archive)[..200]);
        assert_eq!(s.platterfs(&["cat", "--partition", "1", "card", "/hello"]).ok(), "hello\n");
    }
}

#[test]
fn damaged_headers_give_the_right_disk_or_an_error() {
    let s = Scratch::new();
    s.write("tree/hello", "hello\n");
    s.sh("mke2fs -qF -t ext2 -d tree disk.img 256K; zip -q -fz a.zip disk.img tree/hello
          tar --format=pax -Scf a.tar disk.img")
        .ok();
    let mut random = fastrand::Rng::with_seed(1);
    for name in ["a.zip", "a.tar"] {
        let sound = s.read(name);
        // The central directory of the one, and the extended header and sparse map of the other.
        let headers = if name == "a.zip" { sound.len() - 330..sound.len() } else { 512..1600 };
        let fields: Vec<usize> = headers.filter(|at| name == "a.zip" || sound[*at] != 0).collect();
        let mut refused = 0;
        for _ in 0..50 {
            let mut bytes = sound.clone();
            let at = fields[random.usize(..fields.len())];
            bytes[at] = [0, 0xff, b'9', b'\n', random.u8(..)][random.usize(..5)];
            s.write("damaged", bytes);
            let outcome = s.platterfs(&["cat", "damaged", "/hello"]);
            if outcome.code == Some(0) {
                assert_eq!(outcome.text(), "hello\n", "{name}, byte {at}");
            } else {
                outcome.fails_with(&[]);
                refused += 1;
            }
        }
        assert!(refused > 10, "{name}: {refused}");
    }
}
