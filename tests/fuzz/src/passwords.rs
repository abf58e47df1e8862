//! Password files, group files and `Authorization` headers. The first line is a user's name, and the rest is the file.

use rerail::internals::logins::{Table, basic_credentials, is_known_hash};

pub fn check(input: &[u8]) {
    let mut lines = input.split(|&byte| byte == b'\n');
    let user = lines.next().unwrap_or_default();
    let table = Table::parse(input.get(user.len() + 1..).unwrap_or_default());
    let mut entries = lines.map(<[u8]>::trim_ascii).filter(|line| line.contains(&b':') && !line.starts_with(b"#"));
    let fields = |line| <[u8]>::split(line, |&byte| byte == b':');
    let own_line = entries.find(|line| fields(line).next() == Some(user));
    assert_eq!(table.hash_of(user), own_line.and_then(|line| fields(line).nth(1)));
    if table.hash_of(user).is_some_and(is_known_hash) {
        assert!(table.hash_of(user).is_some_and(|hash| hash.len() >= 4));
    }
    if table.has_member(b"staff", user) {
        assert!(memchr::memmem::find(&input[user.len()..], user).is_some());
    }
    if let Some((name, password)) = basic_credentials(&[b"Basic ", user].concat(), &mut Vec::new()) {
        assert!(!name.contains(&b':') && !name.contains(&0) && !password.contains(&0));
    }
}
