//! Programs that lean on a file system.

use crate::{FORMATS, on_each};

#[test]
fn git_clones_packs_and_checks() {
    let script = format!(
        "export GIT_CONFIG_GLOBAL=/dev/null; origin=$PWD.origin
        cp -r '{}/src' $origin; git init -q $origin; git -C $origin add .
        git -C $origin -c user.name=a -c user.email=a@b commit -qm first
        git clone -q $origin clone; cd clone; git gc -q; git fsck --strict
        diff -r -x .git $origin .; git status --porcelain",
        env!("CARGO_MANIFEST_DIR")
    );
    on_each(&FORMATS, |mount| assert_eq!(mount.sh(&script).ok(), ""));
}

#[test]
fn sqlite_takes_two_writers_in_wal_mode() {
    let script = "sqlite3 db 'pragma journal_mode=wal; create table t(x)'
        add() { for _ in {1..20}; do echo 'insert into t values(randomblob(9000));'; done |
            sqlite3 -bail -cmd '.timeout 60000' db; }
        add & add; wait $!
        sqlite3 db 'pragma integrity_check; select count(*) from t'";
    on_each(&FORMATS, |mount| assert_eq!(mount.sh(script).ok(), "wal\nok\n40\n"));
}

#[test]
fn cp_rsync_and_tar_copy_trees() {
    let script = format!(
        "tree='{}/src'; cp -a \"$tree\" cp; rsync -a \"$tree/\" rsync
        mkdir tar; tar -cC \"$tree\" . | tar -xC tar
        for copy in cp rsync tar; do diff -r \"$tree\" $copy; done; rm -r cp",
        env!("CARGO_MANIFEST_DIR")
    );
    on_each(&FORMATS, |mount| assert_eq!(mount.sh(&script).exits(0).stderr, ""));
}
