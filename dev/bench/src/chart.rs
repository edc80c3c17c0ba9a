//! The comparison with the NBD peers, as bars.

use crate::report::figure;

const ROW: usize = 18;
const LABELS: f64 = 130.0;
const LONGEST: f64 = 480.0;

pub fn draw(loads: &[(String, Vec<(&str, f64)>)]) -> String {
    let mut body = String::new();
    let mut y = 0;
    for (load, contenders) in loads {
        y += ROW * 3 / 2;
        body += &format!("<text x='8' y='{y}' font-weight='bold'>{load}</text>\n");
        let most = contenders.iter().map(|(_, value)| *value).fold(0.0, f64::max);
        for (name, value) in contenders {
            y += ROW;
            let width = LONGEST * value / most;
            let colour = if name.starts_with("nd") { "#1f6fb2" } else { "#a0a7ae" };
            body += &format!(
                "<text x='16' y='{y}'>{name}</text><rect x='{LABELS}' y='{}' width='{width:.0}' height='13' fill='{colour}'/>\
                 <text x='{:.0}' y='{y}'>{}</text>\n",
                y - 11,
                LABELS + width + 6.0,
                figure(*value)
            );
        }
    }
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='680' height='{}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n{body}</svg>\n",
        y + ROW
    )
}
