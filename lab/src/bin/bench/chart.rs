//! Draws cost per packet as an SVG bar chart.

use std::fmt::Write;

const COLOURS: [&str; 4] = ["#8c8c8c", "#d9822b", "#6aa5d8", "#1f5fa8"];
const LEFT: f64 = 190.0;
const WIDTH: f64 = 480.0;
const BAR: f64 = 13.0;

/// One group of bars for each case, with a bar for each of `contestants`.
pub(crate) fn draw(title: &str, contestants: [&str; 4], cases: &[(String, [f64; 4])]) -> String {
    let longest = cases.iter().flat_map(|(_, costs)| costs).copied().fold(1.0, f64::max);
    let mut body = format!("<text x='10' y='20' font-weight='bold'>{title}</text>\n");
    for ((x, name), colour) in (0..).map(|place| 10 + 170 * place).zip(contestants).zip(COLOURS) {
        _ = writeln!(
            body,
            "<rect x='{x}' y='32' width='12' height='12' fill='{colour}'/><text x='{}' y='42'>{name}</text>",
            x + 17
        );
    }
    let mut y = 60.0;
    for (case, costs) in cases {
        _ = writeln!(
            body,
            "<text x='{}' y='{}' text-anchor='end'>{case}</text>",
            LEFT - 8.0,
            y + 2.0 * BAR + 4.0
        );
        for (cost, colour) in costs.iter().zip(COLOURS) {
            let width = WIDTH * cost / longest;
            _ = write!(
                body,
                "<rect x='{LEFT}' y='{y}' width='{width:.0}' height='{}' fill='{colour}'/>",
                BAR - 1.0
            );
            _ = writeln!(
                body,
                "<text x='{:.0}' y='{}' font-size='11'>{cost:.0}</text>",
                LEFT + width + 4.0,
                y + BAR - 3.0
            );
            y += BAR;
        }
        y += BAR;
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='720' height='{y}' font-family='sans-serif' font-size='12'>\n\
         <rect width='720' height='{y}' fill='white'/>\n{body}</svg>\n"
    )
}
