//! Logical volumes.

use crate::images::{MIB, assert_never_written, assert_reads, run, scene};

#[test]
fn linear_and_striped_volumes_are_read_by_name_and_by_label() {
    let scratch = scene(&["lvm.img"]);
    assert_reads(&scratch, "--volume vg/root lvm.img", "root");
    assert_reads(&scratch, "--volume LABEL=striped lvm.img", "striped");
    run(&scratch, "ls lvm.img").fails_with(&["several volumes", "vg/root", "vg/striped"]);
    let tree = &run(&scratch, "info --json lvm.img").json()["tree"];
    let volumes = tree["children"][0]["children"].as_array().unwrap();
    let names: Vec<_> = volumes.iter().map(|it| it["name"].as_str().unwrap()).collect();
    assert_eq!(names, ["vg/blank", "vg/origin", "vg/root", "vg/snap", "vg/striped", "vg/twin"]);
    let uuid = scratch.sh("blkid -p -O 1M -o value -s UUID lvm.img").ok();
    assert_eq!(tree["children"][0]["uuid"], uuid.trim());
}

#[test]
fn the_origin_of_a_snapshot_is_only_read_and_other_types_are_refused_by_name() {
    let scratch = scene(&["lvm.img"]);
    assert_reads(&scratch, "--volume vg/origin lvm.img", "origin");
    assert_never_written(&scratch, "lvm.img", "--volume vg/origin", &["origin of an LVM snapshot"]);
    run(&scratch, "mkfs -t ext2 --force --volume vg/origin lvm.img").fails_with(&["snapshot"]);
    run(&scratch, "ls --volume vg/snap lvm.img").fails_with(&["vg/snap", "snapshot"]);
    run(&scratch, "ls --volume vg/twin lvm.img").fails_with(&["vg/twin", "type raid1"]);
    run(&scratch, "resize --size min --volume vg/root lvm.img").fails_with(&["LVM", "resize"]);
}

#[test]
fn a_missing_physical_volume_stops_only_the_volumes_that_need_it() {
    let scratch = scene(&["lvm.img"]);
    let uuid = scratch.sh("blkid -p -O 35M -o value -s UUID lvm.img").ok();
    scratch.sh("sfdisk -q --delete lvm.img 3").ok();
    run(&scratch, "ls --volume vg/root lvm.img").fails_with(&["missing", uuid.trim()]);
    assert_reads(&scratch, "--volume vg/striped lvm.img", "striped");
}

#[test]
fn a_logical_volume_is_cloned_and_found_without_its_partition_table() {
    let scratch = scene(&["lvm.img"]);
    for name in ["root", "striped"] {
        run(&scratch, &format!("clone --volume vg/{name} lvm.img {name}.img")).ok();
        scratch.assert_clean(&format!("{name}.img"));
        assert_reads(&scratch, &format!("{name}.img"), name);
    }
    scratch.patch("lvm.img", 0, &[0; 512]);
    assert_reads(&scratch, &format!("--offset {MIB} lvm.img"), "origin");
}

#[test]
fn two_processes_write_two_logical_volumes_but_never_the_same() {
    let scratch = scene(&["lvm.img"]);
    let script = "mkdir a
        platterfs mount -o volume=vg/root lvm.img a
        cp file a/mounted
        platterfs put --volume vg/striped lvm.img file /beside
        platterfs put --volume vg/root lvm.img file /second 2>&1 || true
        platterfs unmount a";
    assert!(scratch.sh_mounting(script).ok().contains("in use by process"));
    run(&scratch, "ls --volume vg/root lvm.img /mounted").ok();
    run(&scratch, "ls --volume vg/striped lvm.img /beside").ok();
    run(&scratch, "ls --volume vg/root lvm.img /second").fails_with(&["No such file"]);
}
