//! Seeded Apache sites and requests, grown from `grammar.txt`.

use std::collections::HashMap;
use std::path::Path;

use rerail::internals::Given;

const FILES: [&str; 5] = ["x.php", "b", "a/x.php", "a/b/c", "c/a/x.php"];
const FOLDERS_WITH_RULES: [&str; 4] = ["", "a/", "a/b/", "c/a/"];

pub struct Generator {
    choices: HashMap<String, Vec<String>>,
    random: fastrand::Rng,
}

/// One server file with a virtual host for each site.
pub struct Sites {
    pub main: String,
    /// Each site's host name, and all of its rules as a failure shows them.
    pub hosts: Vec<(String, String)>,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self::with_grammar(include_str!("grammar.txt"), seed)
    }

    pub fn with_grammar(grammar: &str, seed: u64) -> Self {
        let mut choices = HashMap::new();
        let mut name = "";
        for line in grammar.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
            match line.strip_prefix("    ") {
                Some(choice) => choices.entry(name.to_owned()).or_insert(Vec::new()).push(choice.to_owned()),
                None => name = line.trim_end_matches(':'),
            }
        }
        Self { choices, random: fastrand::Rng::with_seed(seed) }
    }

    pub fn grow(&mut self, name: &str) -> String {
        if let Some((name, most)) = name.split_once('*') {
            let count = self.random.usize(..=most.parse::<usize>().unwrap());
            return (0..count).map(|_| self.grow(name)).collect::<Vec<_>>().join("\n");
        }
        let choice = self.random.choice(&self.choices[name]).unwrap().replace('¶', "\n").replace('∅', "");
        let parts = choice.split(['‹', '›']).enumerate();
        parts.map(|(place, part)| if place % 2 == 0 { part.to_owned() } else { self.grow(part) }).collect()
    }

    /// Writes `sites.conf` and the document roots into `folder`. Every proxy rule points at `echo`.
    pub fn sites(&mut self, count: usize, folder: &Path, echo: &str) -> Sites {
        let write = |path: &Path, text: &str| {
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        };
        let main = self.grow("main").replace(" ROOT", " /none").replace("ECHO", echo);
        // The upstream finds index files, so neither server is to look for one.
        let mut server = format!(
            "DirectoryIndex disabled\n<Directory {}>\nAllowOverride All\n</Directory>\n{main}\n",
            folder.display()
        );
        let mut hosts = Vec::new();
        for number in 0..count {
            let name = format!("s{number}.example");
            let root = folder.join(format!("{number}/www"));
            let filled = |text: String| text.replace(" ROOT", &format!(" {}", root.display())).replace("ECHO", echo);
            let mut shown = filled(self.grow("host"));
            server += &format!("<VirtualHost *>\nServerName {name}\nDocumentRoot {}\n", root.display());
            server += "RewriteMap up int:toupper\nRewriteMap escape int:escape\nRewriteMap unescape int:unescape\n";
            server += &format!("{shown}\n</VirtualHost>\n");
            FILES.iter().for_each(|file| write(&root.join(file), file.trim_start_matches('b')));
            for inner in FOLDERS_WITH_RULES {
                if self.random.bool() {
                    let text = filled(self.grow("htaccess"));
                    write(&root.join(inner).join(".htaccess"), &text);
                    shown += &format!("\n# {inner}.htaccess\n{text}");
                }
            }
            hosts.push((name, shown.lines().filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n")));
        }
        write(&folder.join("sites.conf"), &server);
        Sites { main, hosts }
    }

    pub fn request(&mut self, host: &str) -> Given {
        let text = format!("{}\nHost: {host}", self.grow("request"));
        let mut lines = text.lines().filter(|line| !line.is_empty()).map(String::from);
        Given { request: lines.next().unwrap(), headers: lines.collect(), ..Given::default() }
    }
}
