//! `$relativeTime`: `now`, `in 2 weeks` or `1 day 12 hours ago`.

const DAY: i64 = 24 * 60 * 60;
const YEAR: i64 = 365 * DAY;
/// Dates are compared as text, so their years must keep four digits.
const FURTHEST: i64 = 1000 * YEAR;

/// How many milliseconds after now the time is. `None` if the text is malformed.
pub(super) fn offset(text: &str) -> Option<i64> {
    let text = text.to_ascii_lowercase();
    let (sign, seconds) = match &Vec::from_iter(text.split_whitespace())[..] {
        ["now"] => return Some(0),
        ["in", amounts @ ..] => (1, total_seconds(amounts)?),
        [amounts @ .., "ago"] => (-1, total_seconds(amounts)?),
        _ => return None,
    };
    (-FURTHEST..=FURTHEST)
        .contains(&seconds)
        .then(|| sign * seconds * 1000)
}

/// The sum of pairs of a number and a unit.
fn total_seconds(words: &[&str]) -> Option<i64> {
    let (pairs @ [_, ..], []) = words.as_chunks() else {
        return None;
    };
    pairs.iter().try_fold(0, |sum: i64, [number, unit]| {
        sum.checked_add(number.parse::<i64>().ok()?.checked_mul(seconds_in(unit)?)?)
    })
}

fn seconds_in(unit: &str) -> Option<i64> {
    Some(match unit.strip_suffix('s').unwrap_or(unit) {
        "yr" | "year" => YEAR,
        "wk" | "week" => 7 * DAY,
        "d" | "day" => DAY,
        "hr" | "hour" => 60 * 60,
        "min" | "minute" => 60,
        "sec" | "second" => 1,
        _ => return None,
    })
}
