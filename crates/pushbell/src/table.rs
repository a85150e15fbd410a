//! JSON as text and tables, for people.

use serde_json::Value;

const MAX_COLUMN: usize = 100;

pub(crate) fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => "-".to_owned(),
        other => other.to_string(),
    }
}

/// `columns` are headings and their fields. With no rows there is no table.
pub(crate) fn table(rows: &Value, columns: &[(&str, &str)]) -> String {
    let Some(rows) = rows.as_array().filter(|rows| !rows.is_empty()) else {
        return String::new();
    };
    let mut lines = vec![String::new(); rows.len() + 1];
    for &(heading, field) in columns {
        let cells = Vec::from_iter(
            [heading.to_owned()]
                .into_iter()
                .chain(rows.iter().map(|row| text(&row[field]))),
        );
        let width = cells
            .iter()
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0)
            .min(MAX_COLUMN);
        for (line, cell) in lines.iter_mut().zip(cells) {
            *line += &format!("  {cell:width$}");
        }
    }
    lines.iter().fold("\n".to_owned(), |table, line| {
        table + line.trim_end() + "\n"
    })
}
