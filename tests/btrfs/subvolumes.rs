//! Subvolumes, snapshots, and the choice among them.

use crate::common::Scratch;
use crate::common::mount::Mount;
use crate::common::trees::Aspects;
use crate::{IMAGE, change, compare, new_volume};

/// The snapshots have placeholders where `root` has the subvolume `var/machines`.
fn volume_with_subvolumes() -> Scratch {
    let scratch = new_volume("");
    let script = "btrfs -q subvolume create root; btrfs -q subvolume create home
        mkdir root/var snapshots; btrfs -q subvolume create root/var/machines
        echo old >root/file; seq 9000 >root/large; echo mine >home/file; echo vm >root/var/machines/vm
        btrfs -q subvolume snapshot -r root snapshots/one
        btrfs -q subvolume snapshot root snapshots/two
        btrfs -q subvolume create gone; btrfs -q subvolume delete gone
        echo new >root/file; echo top >file";
    change(&scratch, "noatime", script);
    scratch
}

#[test]
fn the_tree_crosses_subvolumes_and_no_two_files_share_an_inode_number() {
    let scratch = volume_with_subvolumes();
    // Linux gives a placeholder the time of its lookup, and all placeholders one inode number.
    let times = Aspects::MTIMES | Aspects::ATIMES | Aspects::CTIMES;
    let aspects = Aspects::all() - Aspects::INODE_NUMBERS - Aspects::SHARED_INODES - times;
    let count = compare(&scratch, "", aspects);
    let mount = Mount::new(&scratch.path(IMAGE), "");
    let distinct = mount.sh("find . -printf '%i\\n' | sort -u | wc -l").ok();
    assert_eq!(distinct.trim(), count.to_string());
    drop(mount);
    assert_eq!(compare(&scratch, "subvol=home", Aspects::all()), 2);
    assert_eq!(compare(&scratch, "subvolid=258", Aspects::all()), 2);
    for path in
        ["/root/var/machines/../../file", "/snapshots/one/var/machines/../../../../root/file"]
    {
        assert_eq!(scratch.platterfs(&["cat", IMAGE, path]).ok(), "new\n");
    }
}

#[test]
fn the_default_subvolume_opens_unless_another_is_named() {
    let scratch = volume_with_subvolumes();
    change(&scratch, "noatime", "btrfs -q subvolume set-default root");
    let cat = |flags: &[&str]| scratch.platterfs(&[&["cat"], flags, &[IMAGE, "/../file"]].concat());
    assert_eq!(cat(&[]).ok(), "new\n");
    assert_eq!(cat(&["--subvol", "/"]).ok(), "top\n");
    assert_eq!(cat(&["--subvol", "/home/"]).ok(), "mine\n");
    assert_eq!(cat(&["--subvol", "snapshots/one"]).ok(), "old\n");
    for wrong in ["snapshots", "gone", "file/x", "snapshots/one/var/machines"] {
        cat(&["--subvol", wrong]).fails_with(&["no subvolume", wrong, "root/var/machines"]);
    }
    let mount = |options: &str| {
        scratch.sh_mounting(&format!(
            "mkdir -p mnt; platterfs mount -o {options} {IMAGE} mnt; cat mnt/file"
        ))
    };
    assert_eq!(mount("subvolid=5,compress=zstd:1,space_cache=v2,discard=async").ok(), "top\n");
    mount("subvolid=7").fails_with(&["no subvolume with id 7"]);
    mount("subvolid=256,subvol=home").fails_with(&["give only one"]);

    let info = scratch.platterfs(&["info", IMAGE]).ok();
    let listed: Vec<&str> =
        info.lines().filter_map(|line| line.find("id 2").map(|at| &line[at..])).collect();
    let listed: Vec<&str> =
        listed.iter().map(|line| line.split(", uuid").next().unwrap()).collect();
    let expected = [
        "id 256, path root, parent 5, default",
        "id 257, path home, parent 5",
        "id 258, path root/var/machines, parent 256",
        "id 259, path snapshots/one, parent 5, snapshot, read only",
        "id 260, path snapshots/two, parent 5, snapshot",
    ];
    assert_eq!(listed[listed.len().saturating_sub(5)..], expected, "{info}");
}
