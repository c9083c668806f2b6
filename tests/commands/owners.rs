//! An owner, group, ACL or label is kept, or a notice says that it was not. debugfs is the judge.

use crate::common::Scratch;

/// Makes `disk.img`, a small system whose users are root and pi. `more` changes its tree first.
fn system(more: &str) -> Scratch {
    let s = Scratch::new();
    s.sh(&format!(
        "umask 022; mkdir -p tree/{{etc,root}}; cd tree; echo old >etc/conf
         printf 'root:x:0:0::/:\\npi:x:1000:100::/:\\n' >etc/passwd
         printf 'root:x:0:\\nshadow:x:42:\\n' >etc/group
         {more}
         cd ..; mke2fs -q -t ext4 -d tree disk.img 8M; chmod 666 disk.img"
    ))
    .ok();
    s
}

/// The mode, uid and gid of a file.
fn stored(s: &Scratch, path: &str) -> String {
    let fields = r"grep -oP '(Mode|User|Group): +\K\d+' | xargs";
    s.sh(&format!("debugfs -R 'stat {path}' disk.img | {fields}")).ok().trim().into()
}

/// The notices of a script that root runs, and that must succeed.
#[track_caller]
fn notices(s: &Scratch, script: &str) -> String {
    s.sh(&format!("umask 022; platterfs() {{ $PLATTERFS \"$@\"; }}; {script}")).exits(0).stderr
}

#[track_caller]
fn assert_says(said: &str, words: &str) {
    assert!(said.contains(words), "{words:?} is not in: {said}");
}

#[test]
fn owners_are_named_as_the_image_names_them() {
    let s = system("");
    let script = "platterfs mkdir -p --owner pi --mode 700 disk.img /home/pi/.ssh/ /srv
        echo | platterfs put --owner root:shadow disk.img - /etc/shadow
        platterfs chown disk.img pi: /etc/conf; platterfs chown disk.img :shadow /root";
    assert_eq!(notices(&s, script), "");
    for (path, expected) in [
        ("home/pi", "0755 1000 100"),
        ("home/pi/.ssh", "0700 1000 100"),
        ("srv", "0700 1000 100"),
        ("etc/shadow", "0644 0 42"),
        ("etc/conf", "0644 1000 100"),
        ("root", "0755 0 42"),
    ] {
        assert_eq!(stored(&s, path), expected, "{path}");
    }
    assert_says(
        &notices(&s, "platterfs mkdir -p --owner 0:0 disk.img /srv"),
        "keeps owner 1000:100",
    );
    // The host has this user, and the image does not.
    s.sh("$PLATTERFS mkdir --owner nobody:0 disk.img /x").fails_with(&["no user `nobody`"]);
    for bad in ["5", ":5", "1:2:3", "4294967295:0", "a b:c", ""] {
        s.platterfs(&["mkdir", "--owner", bad, "disk.img", "/x"]).exits(2);
    }
    s.sh("$PLATTERFS ls disk.img /x").fails_with(&["No such file"]);
    s.assert_clean("disk.img");
}

#[test]
fn the_callers_ids_get_a_notice_in_a_system_that_lacks_them() {
    let s = system("");
    s.sh_as_user("cp -r tree mine").ok();
    for command in [
        "platterfs mkdir disk.img /root/.ssh",
        "platterfs ln -s disk.img conf /etc/link",
        "platterfs put disk.img mine/etc/conf mine/etc/group /root",
        "echo | platterfs put disk.img - /new",
        "platterfs mkfs --type ext2 --from mine new.img",
    ] {
        let said = s.sh_as_user(command).exits(0).stderr;
        assert_eq!(said.matches("/etc/passwd has no such user").count(), 1, "{command}: {said}");
    }
    let quiet = "platterfs mkdir --owner 0:0 disk.img /a; platterfs put --owner pi disk.img mine /b
        echo | platterfs put disk.img - /etc/conf";
    assert_eq!(s.sh_as_user(quiet).exits(0).stderr, "");
    assert_eq!(stored(&s, "a"), "0755 0 0");
}

#[test]
fn a_replaced_file_keeps_its_label_and_a_new_one_gets_its_directorys() {
    let s = system("");
    s.sh("printf 'ea_set %s security.selinux %s\\n' etc etc_t etc/conf conf_t | debugfs -w -f - disk.img
          mkdir -p new/sub; echo new | tee conf >new/sub/f; setfattr -n security.selinux -v home_t conf")
        .ok();
    let said = notices(&s, "platterfs put disk.img conf /etc");
    assert_says(&said, "not the label of their source");
    assert_eq!(notices(&s, "echo | platterfs put disk.img - /etc/conf"), "");
    for command in
        ["put disk.img new /etc", "mkdir -p disk.img /etc/a/b", "ln -s disk.img a /etc/l"]
    {
        let said = notices(&s, &format!("platterfs {command}"));
        assert_eq!(said.matches("/.autorelabel").count(), 1, "{said}");
    }
    assert_eq!(notices(&s, "platterfs put disk.img conf /root"), "");
    let labels = s.sh("for path in etc/{conf,new,new/sub/f,a/b,l} root/conf; do
        debugfs -R \"ea_list $path\" disk.img | grep -oP '\\w+_t\\b'; done | xargs");
    assert_eq!(labels.ok(), "conf_t etc_t etc_t etc_t etc_t home_t\n");
    s.assert_clean("disk.img");
}

#[test]
fn put_names_the_acls_and_owners_that_it_does_not_keep() {
    let s = system(
        "setfacl -m u:7:r etc/conf; chown :42 root; chmod 2770 root; setfacl -d -m u:7:r,o::- root",
    );
    let said = notices(&s, "echo new >conf; platterfs put disk.img conf /etc");
    assert_says(&said, "lacks the old file's ACL");
    assert_eq!(notices(&s, "echo | platterfs put disk.img - /root/new"), "");
    assert_eq!(stored(&s, "root/new"), "0660 0 42");
    s.sh("debugfs -R 'ea_list root/new' disk.img | grep posix_acl_access").ok();
    s.assert_clean("disk.img");
    for command in ["mkfs --type vfat --size 2M --from tree fat.img", "put fat.img tree /again"] {
        let said = notices(&s, &format!("platterfs {command}"));
        assert_says(&said, "2 of the files lose their ACL");
        assert_says(&said, "1 of the files lost their owner or group");
    }
}

#[test]
fn get_opens_a_copy_to_nobody_who_could_not_read_the_source() {
    let s = system(
        "mkdir d; cd d; touch acl denied ours plain shadow; chown :42 acl denied shadow; chown :nogroup ours
         chmod 640 acl ours shadow; chmod 604 denied; setfacl -m u:7:r acl; cd ..",
    );
    let got = s.sh_as_user(
        "mkdir out; setfacl -d -m u:9:rwx out; platterfs get disk.img d out; cd out/d
         stat -c %a denied ours plain shadow | xargs; getfacl -cn acl | xargs; getfacl -Rn . | grep -c :9: || true",
    );
    assert_says(&got.stderr, "3 of the copies have a stricter mode");
    let acl = "user::rw- user:7:r-- group::--- mask::r-- other::---";
    assert_eq!(got.ok(), format!("600 640 644 600\n{acl}\n0\n"));

    s.sh("umask 022; mkdir src; touch src/f; $PLATTERFS mkfs --type vfat --from src fat.img").ok();
    assert_eq!(notices(&s, "platterfs get fat.img / open; chmod 600 fat.img"), "");
    assert_says(&notices(&s, "platterfs get fat.img / closed"), "only you can read");
    assert_eq!(s.sh("stat -c %a open open/f closed closed/f | xargs").ok(), "755 644 700 600\n");
}
