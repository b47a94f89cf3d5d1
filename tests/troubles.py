"""Data with the troubles that people report, each with a known answer."""

import io

import numpy as np
import pandas as pd

ENGLISH = {
    "filler": "the of and a to in is that it was for on with as at by this time people year week good new day work way",
    "subjects": [
        "football goal match coach striker referee team stadium league keeper trophy penalty club score pitch",
        "recipe oven flour butter garlic onion simmer bake sauce soup salad pepper lemon cheese kitchen",
        "bank loan mortgage credit inflation dividend savings investor budget shares market profit tax bond pension",
    ],
}
GERMAN = {
    "filler": "der die das und ist von mit auf für nicht eine auch sich zeit leute jahr woche gut neu tag arbeit",
    "subjects": [
        "fußball tor spiel trainer stürmer schiedsrichter mannschaft stadion liga torwart pokal elfmeter verein",
        "rezept ofen mehl zucker knoblauch zwiebel kochen backen soße suppe pfeffer zitrone käse küche",
        "darlehen hypothek kredit teuerung dividende sparen anleger haushalt aktien markt gewinn steuer rente",
    ],
}


def documents(n, seed, language=ENGLISH, length=50):
    """Document i is about subject i mod 3."""
    rng, filler = np.random.default_rng(seed), language["filler"].split()
    pools = [filler * 2 + subject.split() * 2 for subject in language["subjects"]]
    return [" ".join(rng.choice(pools[at % 3], length)) + "." for at in range(n)]


def ratings(n_scales, seed, n_people=400, per_scale=6):
    """Answers from 1 to 5, with the last two items of each scale worded in reverse; and which those are."""
    rng = np.random.default_rng(seed)
    traits = np.repeat(rng.normal(size=(n_people, n_scales)), per_scale, axis=1)
    reversed_items = np.arange(n_scales * per_scale) % per_scale >= per_scale - 2
    latent = np.where(reversed_items, -0.7, 0.7) * traits + 0.7 * rng.normal(size=traits.shape)
    return np.clip(np.rint(3 + 1.1 * latent), 1, 5), reversed_items


def diary(seed, n_scales=0, n_people=40, n_days=14, n_items=20):
    """Each person has a level of their own on each item."""
    rng = np.random.default_rng(seed)
    levels = rng.normal(size=(n_people, n_items))
    latent = np.repeat(levels, n_days, axis=0) * 0.8 + 0.7 * rng.normal(size=(n_people * n_days, n_items))
    if n_scales:
        latent += rng.normal(size=(len(latent), n_scales))[:, np.arange(n_items) % n_scales]
    people = pd.Index(np.repeat(np.arange(101, 101 + n_people), n_days), name="participant")
    return pd.DataFrame(np.clip(np.rint(3 + latent), 1, 5).astype(int), people).add_prefix("Q")


def linked_snps(seed, n_people=120, n_blocks=100, per_block=10):
    """Three populations. The SNPs of a block mostly follow its first, and count either allele."""
    rng = np.random.default_rng(seed)
    frequencies = np.clip(rng.uniform(0.25, 0.75, n_blocks) + rng.normal(0, 0.22, (3, n_blocks)), 0.02, 0.98)
    chances = frequencies[np.arange(n_people) % 3]
    alleles = np.repeat(rng.random((2, n_people, n_blocks)) < chances, per_block, axis=2)
    alleles ^= rng.random(alleles.shape) < 0.06
    return (alleles ^ (rng.random(n_blocks * per_block) < 0.5)).sum(axis=0).astype(float)


def taxa(seed, n_samples=60, n_species=100):
    """Percentages at every level from kingdom to species, with taxa in rows. The species' logs have rank 3."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(size=(n_species, 3)) @ rng.normal(size=(3, n_samples)) * 0.6 + rng.normal(size=(n_species, 1))
    species = np.exp(logs + 0.5 * rng.normal(size=logs.shape))
    rows = {}
    for at, shares in enumerate(100 * species / species.sum(axis=0)):
        lineage = ["k__Bacteria", f"p__P{at // 36}", f"f__F{at // 9}", f"g__G{at // 3}", f"s__S{at}"]
        for depth in range(1, 6):
            rows["|".join(lineage[:depth])] = rows.get("|".join(lineage[:depth]), 0) + shares
    return pd.DataFrame(rows).T.add_prefix("S").rename_axis("clade_name").round(4)


def anchored(seed, n_cells=750, n_genes=400, n_anchors=200, n_near=5):
    """Two batches of rank 4. Each cell of the second is moved by the mean difference of the matched pairs near it."""
    rng = np.random.default_rng(seed)
    states = rng.normal(size=(n_cells, 4))
    first, second = states @ rng.normal(0, 0.5, (4, n_genes)) + rng.normal(size=(2, n_cells, n_genes))
    second += rng.normal(0, 0.5, n_genes)
    nearest = np.argsort(np.sum((states[:, None] - states[:n_anchors]) ** 2, axis=2), axis=1)[:, :n_near]
    return np.vstack((first, second + (first - second)[nearest].mean(axis=1)))


def pdf(lines):
    """The bytes of a PDF with these lines on one page. Without any it is like a scan."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, file = Figure(), io.BytesIO()
    for at, line in enumerate(lines):
        figure.text(0, 0.9 - at / 20, line, fontsize=5)
    with rc_context({"pdf.use14corefonts": True}):
        figure.savefig(file, format="pdf")
    return file.getvalue()
