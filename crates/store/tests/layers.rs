//! Imports inside the store point one way.

use std::fs;
use std::path::Path;

/// The lowest first. Each may import only from those before it. Features not listed here come after
/// `features/ppns`, so they may import from the listed ones and not from each other.
const LAYERS: &[&str] = &[
    "clock",
    "random",
    "error",
    "options",
    "tasks",
    "db",
    "mailbox",
    "live",
    "writer",
    "cluster",
    "store",
    "features/keys",
    "features/receipts",
    "features/history",
    "features/idempotency",
    "features/groups",
    "features/bridges",
    "features/apps",
    "features/parse",
    "features/ppns",
    "features/*",
    "features",
    "operator",
    "open",
    "renamed",
];

/// The layer of a module path, such as `["features", "apps", "sql"]`.
fn layer(path: &[&str]) -> String {
    match path {
        ["features", feature, ..] if *feature != "public" => format!("features/{feature}"),
        other => other.first().copied().unwrap_or_default().to_owned(),
    }
}

fn rank(layer: &str) -> Option<usize> {
    let position = |name| LAYERS.iter().position(|listed| *listed == name);
    position(layer).or(position("features/*").filter(|_| layer.starts_with("features/")))
}

/// The paths in a file that lead to a higher layer, or that hide which layer they lead to.
fn upward_imports(file: &str, source: &str) -> Vec<String> {
    let mut module: Vec<_> = file.trim_end_matches(".rs").split('/').collect();
    module.pop_if(|name| *name == "mod");
    let own = layer(&module);
    let own_rank = rank(&own).unwrap_or_else(|| panic!("{own} is missing from LAYERS"));
    // Links in comments may point anywhere.
    let code = source.lines().filter(|line| !line.trim().starts_with("//"));
    // Neither is an import from another layer: a visibility, and an inline test module's own file.
    let code = code.filter(|line| !line.starts_with("pub(in ") && *line != "    use super::*;");
    let words =
        code.flat_map(|line| line.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c)));
    let is_upward = |word: &&str| {
        let (mut path, mut rest) = (module.clone(), *word);
        if let Some(absolute) = word.strip_prefix("crate::") {
            (path, rest) = (Vec::new(), absolute);
        }
        while let Some(relative) = rest.strip_prefix("super::") {
            path.pop();
            rest = relative;
        }
        path.extend(rest.split("::"));
        let target = layer(&path);
        let is_below = rank(&target).is_some_and(|rank| rank < own_rank);
        // `features/mod.rs` has an inline module, whose `super` is the file itself.
        rest != *word
            && target != own
            && !is_below
            && !(own == "features" && word.starts_with("super::"))
    };
    words
        .filter(is_upward)
        .map(|word| format!("{file}: {word}"))
        .collect()
}

fn walk(root: &Path, folder: &Path, visit: &mut dyn FnMut(&str, &str)) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            walk(root, &path, visit);
        } else {
            let file = path.strip_prefix(root).unwrap().to_str().unwrap();
            visit(
                &file.replace('\\', "/"),
                &fs::read_to_string(&path).unwrap(),
            );
        }
    }
}

#[test]
fn each_layer_imports_only_from_those_below_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut found = Vec::new();
    walk(&root, &root, &mut |file, source| {
        if file != "lib.rs" {
            found.extend(upward_imports(file, source));
        }
    });
    assert_eq!(found, [""; 0]);
}

#[test]
fn an_upward_import_is_found_however_it_is_spelt() {
    for (file, line, is_upward) in [
        ("writer/task.rs", "use crate::mailbox::Push;", false),
        ("writer/task.rs", "use super::job::Job;", false),
        ("writer/task.rs", "/// See [`Store`](crate::Store).", false),
        ("writer/task.rs", "use crate::features::apps::App;", true),
        ("writer/task.rs", "use crate::App;", true),
        ("writer/task.rs", "use crate::{db, features};", true),
        ("writer/task.rs", "super::super::cluster::rescan();", true),
        ("writer/mod.rs", "use super::store::Store;", true),
        (
            "features/parse/push.rs",
            "use crate::features::apps::App;",
            false,
        ),
        ("features/apps/mod.rs", "use super::parse::Sent;", true),
        (
            "features/groups/mod.rs",
            "use super::polling::Poller;",
            true,
        ),
    ] {
        assert_eq!(
            !upward_imports(file, line).is_empty(),
            is_upward,
            "{file}: {line}"
        );
    }
}
