"""The colours of figures and pages."""

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLORS = {
    "blue": "#0072B2",
    "orange": "#E69F00",
    "green": "#009E73",
    "red": "#D55E00",
    "purple": "#CC79A7",
    "sky": "#56B4E9",
    "grey": "#8A9099",
}

KIND_COLORS = {"drift": "orange", "rhythm": "blue", "mains": "red", "broadband": "green"}
KIND_COLORS |= {"eye": "purple", "muscle": "sky", "heart": "red", "transient": "grey"}
KIND_COLORS["line"] = "green"
