//! Lists the migrations, for `src/db/migrations.rs` to embed.
//!
//! Not `sqlx::migrate!`, which needs a real folder and builds SQLite and TLS a second time.

use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    let root = migrations_folder(Path::new(&env::var("CARGO_MANIFEST_DIR")?))?;
    println!("cargo:rerun-if-changed={}", root.display());
    for database in ["postgres", "sqlite"] {
        let mut files = Vec::new();
        for entry in fs::read_dir(root.join(database))? {
            files.push(entry?.path());
        }
        files.sort();
        let mut list = String::new();
        for file in files {
            let name = file.file_name().and_then(|name| name.to_str());
            let parts = name.and_then(|name| name.strip_suffix(".sql")?.split_once('_'));
            let Some((Ok(version), title)) = parts.map(|(n, title)| (n.parse::<i64>(), title))
            else {
                continue;
            };
            let title = title.replace('_', " ");
            writeln!(list, "({version}, {title:?}, include_str!({file:?})),")?;
        }
        let output = Path::new(&env::var("OUT_DIR")?).join(format!("{database}.rs"));
        fs::write(output, format!("&[\n{list}]"))?;
    }
    Ok(())
}

/// `migrations` is a link to the workspace's folder, and a copy in the packaged crate. Where git
/// makes no links, as on Windows, it is a file that holds the link's target.
fn migrations_folder(package: &Path) -> std::io::Result<PathBuf> {
    let link = package.join("migrations");
    match link.is_file() {
        true => Ok(package.join(fs::read_to_string(link)?.trim())),
        false => Ok(link),
    }
}
