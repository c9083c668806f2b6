//! The flags that scripts need: of `ls`, `rm`, `chmod` and `fsck`, and `--glob`.

use crate::{assert_all_clean, assert_refused, disk, platterfs, stored};

const TREE: &str = "mkdir -p root/t/{a/b,c,.hidden}; cd root/t; ln -s a link
    touch a/1.log a/b/2.log c/3.txt .4.log .hidden/5.log 'x[1]'; cp -a . ../../host";

#[test]
fn ls_lists_as_gnu_ls_does() {
    let s = disk(TREE);
    for (flags, paths) in [("-R", "t"), ("", "t/c/3.txt t/a t/link"), ("-d", "t/a t/link")] {
        let ours = platterfs(&s, &format!("ls -i {flags} disk.img {paths}")).ok();
        assert_eq!(ours, s.sh(&format!("mv host t; ls -A {flags} {paths}; mv t host")).ok());
    }
    let partly = platterfs(&s, "ls -i disk.img /absent /t/c").fails_with(&["/absent"]);
    assert_eq!(partly.text(), "/t/c:\n3.txt\n");
    let json = platterfs(&s, "ls -iR --json disk.img /t/a").json();
    let paths: Vec<_> = json.as_array().unwrap().iter().map(|it| &it["path"]).collect();
    assert_eq!(paths, ["/t/a/1.log", "/t/a/b", "/t/a/b/2.log"]);
    assert_eq!(json[1]["type"], "directory");
    assert_eq!(platterfs(&s, "ls -i --json disk.img /usr/bin").ok(), "[]\n");
}

#[test]
fn sizes_are_rounded_as_by_gnu_ls() {
    let s = disk(
        "mkdir root/t; for n in 1023 1024 1537 10239 10241 1048575 5000000000; do
        truncate -s $n root/t/$n; done; cp -a root/t host",
    );
    let ours = s.sh("$PLATTERFS ls -il --human-readable disk.img /t | awk '{print $5}'").ok();
    assert_eq!(ours, s.sh("ls -lh host | awk 'NR > 1 {print $5}'").ok());
}

#[test]
fn patterns_match_as_in_bash() {
    let s = disk(TREE);
    for pattern in ["*", "*/*.log", "*/", ".*.log", "[^a]/?.t*", "a/**/*.log", r"x\[*", "a**"] {
        let ours = platterfs(&s, &format!("ls -id --glob disk.img 't/{pattern}'")).ok();
        let bash = format!("shopt -s globstar; mv host t; ls -d t/{pattern}; mv t host");
        assert_eq!(ours, s.sh(&bash).ok(), "{pattern}");
    }
    let on_fat = platterfs(&s, "ls -i --glob disk.img '/boot/*/*.TXT'").ok();
    assert_eq!(on_fat, "/boot/firmware/config.txt\n");
    s.sh("mkdir out; $PLATTERFS get -i --glob disk.img '/t/**/*.log' out; ls out/{1,2}.log").ok();
    platterfs(&s, "chown -i --glob disk.img pi: '/t/a/*'").ok();
    platterfs(&s, "chmod -i --glob disk.img 600 '/t/*/*.log'").ok();
    assert_eq!(stored(&s, 2, "/t/a/1.log"), "0600 1000 1000");
    platterfs(&s, "rm -rfi --glob disk.img '/t/**' '/absent/*'").ok();
    assert_eq!(platterfs(&s, "ls -i disk.img /t").ok(), ".4.log\n.hidden\n");
    assert_all_clean(&s);
}

#[test]
fn one_bad_name_or_pattern_changes_nothing() {
    let s = disk(TREE);
    assert_refused(&s, "rm -i disk.img /t/a/1.log /absent", &["/absent"]);
    assert_refused(&s, "rm -fi disk.img /t/a/1.log /t/c", &["-r"]);
    assert_refused(&s, "rm -fi --glob disk.img '/t/a/*.log' '/t/[a'", &["/t/[a", "pattern"]);
    assert_refused(&s, "rm -i --glob disk.img '/t/a/*.log' '/t/z*'", &["/t/z*", "matches"]);
    assert_refused(&s, "chmod -i disk.img 600 /t/a/1.log /absent", &["/absent"]);
    assert_refused(&s, "chown -i disk.img pi /t /boot/firmware", &["FAT cannot hold an owner"]);
    platterfs(&s, "rm -fi disk.img /absent /t/a/1.log /t/c/3.txt/below").ok();
    assert_eq!(stored(&s, 2, "/t/a/1.log"), "");
}

#[test]
fn chmod_takes_an_operator_before_a_number() {
    let s = disk("mkdir -m 2775 root/d; cp -a root/d host");
    for mode in ["-022", "+111", "=644", "+4000,-4", "=0,u+rw"] {
        platterfs(&s, &format!("chmod -i disk.img {mode} /d")).ok();
        let wanted = s.sh(&format!("chmod -- {mode} host; stat -c %a host")).ok();
        let ours = stored(&s, 2, "/d");
        let number = |text: &str| u32::from_str_radix(text.split_whitespace().next().unwrap(), 8);
        assert_eq!(number(&ours), number(&wanted), "{mode}");
    }
    assert_refused(&s, "chmod -i disk.img u+111 /d", &["644"]);
}

#[test]
fn fsck_checks_every_volume_and_names_the_others() {
    let s = disk("");
    assert_eq!(platterfs(&s, "fsck --all disk.img").ok().matches(", clean").count(), 4);
    s.sh("debugfs -w -R 'sif /pi/rc links_count 5' 'disk.img?offset=22020096'
          truncate -s 2M swap; mkswap -q swap; dd if=swap of=disk.img bs=1M seek=25 conv=notrunc")
        .ok();
    let checked = platterfs(&s, "fsck --all --json disk.img").exits(4);
    assert!(
        checked.stderr.contains("partition 4 of disk.img was not checked"),
        "{}",
        checked.stderr
    );
    let json = checked.json();
    let states: Vec<_> =
        json["volumes"].as_array().unwrap().iter().map(|it| &it["status"]).collect();
    assert_eq!(states, ["clean", "clean", "damaged", "skipped"]);
    platterfs(&s, "fsck --all --repair disk.img").exits(1);
    s.assert_clean(&crate::partition(&s, 3));
}
