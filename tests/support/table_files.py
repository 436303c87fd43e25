"""Small tables as omics programs write them. All labels and values are invented."""

import numpy as np
import pandas as pd

SAMPLES = ["K1", "K2", "K3", "M1", "M2", "M3"]
GENES = ["QWA", "ZUB2", "YRC", "XOD11", "VIE"]
VALUES = np.random.default_rng(0).integers(20, 900, (6, 5)) / 4
TRUTH = pd.DataFrame(VALUES, SAMPLES, GENES)
WORDS = ["kinase, putative", "carrier", "ligase", "channel", "unknown protein"]
NUMBERS = [7105, 64102, 8813, 57147, 55732]
FRACTIONS = [0.25, 0.5, 0.0125, 0.75, 0.375]
PLACES = {"start": NUMBERS, "end": [x + 90 for x in NUMBERS]}


def table(before, after=(), pattern="{}", by_sample=False, sep="\t", **more):
    """The truth between other columns; ``more`` adds quantities under patterns of their own."""
    values = (TRUTH if by_sample else TRUTH.T).reset_index(drop=True)
    others = [(values + 1).rename(columns=other.format) for other in more.values()]
    parts = [pd.DataFrame(before, values.index), *others, values.rename(columns=pattern.format)]
    frame = pd.concat([*parts, pd.DataFrame(dict(after), values.index)], axis=1)
    return frame.to_csv(sep=sep, index=False, lineterminator="\n")


def under_header(text, *lines):
    header, body = text.split("\n", 1)
    return "\n".join([header, *("\t".join(map(str, line)) for line in lines), body])


def stacked(sample, feature, value, sep="\t", repeat=1, **others):
    frame = TRUTH.rename_axis(index=sample, columns=feature).stack().rename(value).reset_index()
    return pd.concat([frame] * repeat).assign(**others).to_csv(sep=sep, index=False)


GROUPS = ["a", "a", "a", "b", "b", "b"]
FORMATS = {
    "cBioPortal": table({"Hugo_Symbol": GENES, "Entrez_Gene_Id": NUMBERS}),
    "GISTIC": table({"Gene Symbol": GENES, "Locus ID": NUMBERS, "Cytoband": ["1p36.33"] * 5}),
    "Firehose": under_header(
        table({"Hybridization REF": GENES}), ["Composite Element REF", *["Beta_value"] * 6]
    ),
    "GCT 1.2": "#1.2\n5\t6\n" + table({"Name": GENES, "Description": NUMBERS}),
    "GCT 1.3": "#1.3\n5\t6\t2\t2\n"
    + under_header(
        table({"id": GENES, "pr_x": NUMBERS, "note": WORDS}),
        ["dose", "na", "na", *range(6)],
        ["arm", "na", "na", *GROUPS],
    ),
    "GEO": '!Series_title\t"A, b; c"\n!Sample_characteristics_ch1\t'
    + "\t".join(f'"arm: {x}"' for x in GROUPS)
    + f"\n!series_matrix_table_begin\n{table({'ID_REF': GENES})}!series_matrix_table_end\n",
    "featureCounts": "# Program:featureCounts v2; Command:x\n"
    + table(
        {"Geneid": GENES, "Chr": [1, 2, 2, "X", 3], **PLACES, "Strand": "+", "Length": NUMBERS}
    ),
    "nf-core": table({"gene_id": GENES, "gene_name": WORDS}),
    "STAR": under_header(table({"": GENES}), ["N_unmapped", *range(6)]),
    "DESeq2": table(
        {"": GENES, **dict.fromkeys(["baseMean", "log2FoldChange", "lfcSE", "stat"], FRACTIONS)},
        {"pvalue": FRACTIONS, "padj": FRACTIONS},
    ),
    "limma": table(
        {"ID": GENES}, dict.fromkeys(["logFC", "AveExpr", "t", "P.Value", "adj.P.Val", "B"], 0.5)
    ),
    "Illumina": "ID_REF\t"
    + "\t".join(f"{x}\tDetection Pval" for x in SAMPLES)
    + "".join(f"\n{g}\t" + "\t".join(f"{x}\t0.01" for x in TRUTH[g]) for g in GENES),
    "BED": table({"#chr": ["chr1"] * 3 + ["chr2"] * 2, **PLACES, "phenotype_id": GENES}),
    "PLINK traw": table(
        {"CHR": 1, "SNP": GENES, "(C)M": 0, "POS": NUMBERS, "COUNTED": "A", "ALT": "G"}
    ),
    "PLINK raw": table(
        {"FID": 1, "IID": SAMPLES, "PAT": 0, "MAT": 0, "SEX": 2, "PHENOTYPE": -9},
        by_sample=True,
        sep=" ",
    ),
    "MaxQuant": table(
        {"Protein IDs": GENES, "Peptides": 3, "Q-value": 0, "Intensity": NUMBERS},
        {"Reverse": "", "id": range(5), "Peptide IDs": "1;2;3"},
        "LFQ intensity {}",
        a="Peptides {}",
        b="Intensity {}",
        c="iBAQ {}",
    ),
    "FragPipe": table(
        {"Protein": GENES, "Protein Length": NUMBERS, "Protein Probability": 1},
        pattern="{} MaxLFQ Intensity",
        a="{} Spectral Count",
        b="{} Intensity",
    ),
    "DIA-NN": table(
        {"Protein.Group": GENES, "Genes": WORDS, "N.Sequences": 4, "N.Proteotypic.Sequences": 2}
    ),
    "DIA-NN report": stacked("Run", "Protein.Group", "PG.MaxLFQ", repeat=2, RT=range(60)),
    "Spectronaut": table(
        {"PG.ProteinGroups": GENES, "PG.Genes": WORDS, "PG.Qvalue": FRACTIONS},
        pattern="[1] {}.PG.Quantity",
        a="[1] {}.PG.NrOfPrecursorsIdentified",
    ),
    "Spectronaut report": stacked("R.FileName", "PG.ProteinGroups", "PG.Quantity"),
    "Olink": stacked("SampleID", "OlinkID", "NPX", ";", Assay=WORDS * 6, LOD=FRACTIONS * 6),
    "tidy": stacked("patient", "gene", "level"),
    "MetaboAnalyst rows": table({"Sample": SAMPLES, "Label": GROUPS}, by_sample=True, sep=","),
    "MetaboAnalyst columns": under_header(table({"Sample": GENES}), ["Label", *GROUPS]),
    "MetaboAnalyst codes": under_header(table({"Sample": GENES}), ["Label", 0, 0, 0, 1, 1, 1]),
    "Metabolon": "\t".join(["", "", "SAMPLE NAME", *SAMPLES])
    + "\n"
    + "\t".join(["", "", "RUN DAY", *"112233"])
    + "\n"
    + "\t".join(["BIOCHEMICAL", "MASS", "Group HMDB", *GROUPS])
    + "\n"
    + table({"a": GENES, "b": FRACTIONS, "c": WORDS}).split("\n", 1)[1],
    "MZmine": table(
        {"row ID": GENES, "row m/z": FRACTIONS, "row retention time": FRACTIONS},
        {"": ""},
        "{} Peak area",
        sep=",",
    ),
    "XCMS": table({"": GENES, "mzmed": FRACTIONS, "rtmed": FRACTIONS, "npeaks": NUMBERS}),
    "BIOM": "# Constructed from biom file\n"
    + table({"#OTU ID": GENES}, {"taxonomy": "k__Bacteria;p__A;c__B"}, sep=","),
    "mothur": table({"label": 0.03, "Group": SAMPLES, "numOtus": 5}, by_sample=True),
    "MetaPhlAn": "#mpa_v30\n" + table({"clade_name": GENES, "NCBI_tax_id": [2, "2|976"] * 2 + [2]}),
    "R row numbers": table({"": range(1, 6), "gene": GENES}, sep=","),
    "R write.table": table({"": range(1, 7), "sample": SAMPLES}, by_sample=True, sep=" ")[1:],
    "pandas twice": table(
        {"": range(6), "Unnamed: 0": range(6), "sample": SAMPLES}, by_sample=True, sep=","
    ),
    "pandas with two header rows": under_header(
        table({"sample": GENES}), ["condition", *GROUPS], ["gene", *[""] * 6]
    ),
    "groups above samples": "\t".join(["", *GROUPS]) + "\n" + table({"gene": GENES}),
    "totals": table({"gene": GENES}, {"Total": TRUTH.sum().values})
    + "\t".join(map(str, ["Total", *TRUTH.sum(axis=1), VALUES.sum()])),
    "mean and deviation": table({"sample": SAMPLES}, by_sample=True)
    + TRUTH.agg(["mean", "std"]).round(2).to_csv(sep="\t", header=False),
    "filtered row numbers": table({"": NUMBERS, "gene": GENES}),
    "labels last": table({}, {"sample": SAMPLES}, by_sample=True),
    "batch first": table({"batch": GROUPS, "tube": SAMPLES}, by_sample=True),
}


def saved(folder, text, name="g.txt"):
    (folder / name).write_text(text)
    return folder / name


def sheet(folder, labels=SAMPLES):
    rows = "".join(f"{label},{k}\n" for k, label in enumerate(labels))
    return saved(folder, "sample,age\n" + rows, "samples.csv")


def assert_truth(ds, view="g"):
    pd.testing.assert_frame_equal(ds[view].to_pandas(), TRUTH, check_names=False)
