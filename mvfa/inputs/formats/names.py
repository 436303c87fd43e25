"""The words by which tools head their columns and label their rows.

Headings are compared in lower case and without punctuation, so that ``Gene ID``, ``gene_id`` and
R's ``Gene.ID`` are one.
"""

import re
from collections.abc import Callable
from functools import lru_cache


@lru_cache(maxsize=1)  # Each heading meets several tests in a row.
def bare(heading: str) -> str:
    return re.sub(r"[\W_]+", "", heading).lower()


def _headings(*patterns: str) -> Callable[[str], bool]:
    pattern = re.compile("|".join(patterns))
    return lambda heading: bool(pattern.fullmatch(bare(heading)))


_SAMPLE = "sample|subject|donor|patient|participant|individual|mouse|animal|specimen|cell|cellline"
_FEATURE = (
    "gene|feature|probe|probeset|protein|peptide|precursor|transcript|metabolite|compound|lipid"
    "|biochemical|analyte|otu|asv|taxon|taxa|clade|symbol|ensembl|entrez|hugo|hgnc|uniprot|refseq"
    "|mirna|cpg|snp|variant|peak|pathway"
)
_NAME = "(s|ids?|names?|labels?|codes?|barcodes?|identifiers?|no|number)"

# The heading of a column of labels.
names_samples = _headings(
    f"({_SAMPLE}).*", "iid|barcodes?|modelid|depmapid|cclename|bcr.*barcode|parentsamplename"
)
names_sample_ids = _headings(f"sample{_NAME}?", "iid|parentsamplename")
names_features = _headings(
    f"(pg|majority|first|external)?({_FEATURE}).*",
    "idref|ilmnid|targetid|trackingid|rowid|alignmentid|phenotypeid|rsid|chemid|accession",
    "compositeelementref|hybridizationref|attribname|representativesequence",
)
is_plain_heading = _headings(f"(({_SAMPLE}|{_FEATURE})s?)+{_NAME}?|name|idref")
"""Unlike `names_features`, this takes no label such as GeneA for a heading."""
mentions_features = _headings(".*(gene|probe|protein|feature).*")
names_row_numbers = _headings(r"|unnamed\d+|x\d?|v?1|index|level0|rownames?|row|rn|n[or]?")
names_places = _headings("chr|chrom|chromosome(name)?|seqnames?|contig")
names_starts = _headings("(chrom|gene|tx)?start(pos|position|bp)?|pos|position|bp")
names_ends = _headings("(chrom|gene|tx)?(end|stop)(pos|position|bp)?")
_names_ids = _headings(f"({_SAMPLE}|{_FEATURE}){_NAME}", "sample|i?id|barcode|entrez.*")


def names_labels(heading: str) -> bool:
    """Whether a column holds identifiers, even if they are numbers."""
    plural = bare(heading).endswith("s")  # "Peptides" and "Cells" are counts.
    return (_names_ids(heading) and not plural) or bool(re.search(r"[ _.][iI][dD]$", heading))


marks_features = _headings(
    "(entrez|ensembl|hugo|hgnc|uniprot|refseq|ncbi|pubchem|kegg|hmdb)(gene|transcript|tax|c)?"
    "(id|symbol|name|accession|no)?s?(version)?",
    f"({_FEATURE})(id|name|symbol|length|type|biotype)s?|taxid|taxonomy(id)?|cytoband|strand",
    "chrom|chromosome|seqnames?|eff(ective)?length|(row|average)?mz(med)?|(row)?retentiontime(min)?",
    "basemean|log2foldchange|lfcse|logfc|logcpm|aveexpr|padj|adjpval(ue)?",
)
"""Columns that describe features, and that no one would measure on a sample."""
_describes_features = _headings(
    f"(pg|eg|majority|first|row|average|best)?({_FEATURE})s?({_NAME}|groups?|descriptions?)?",
    "i?d|gid|pid|name|description|annotation|index|length|width|size|gc(content|percent)?|mapinfo",
    "locus(id)?|cm|maf|qual|filter|info|tss|distance.*|(peak)?score|confidence",
    # Test statistics and summaries.
    "stat|statistic|[tbfz]|lr|se|sd|cv|rsd|var|variance|(log2?|abs)(fc|ratio).*|.*foldchange.*|fc|ratio",
    "(.*adj.*|raw|neglog10|log10)?[pq]|.*[pq]val(ue)?s?.*|fdr.*|.*fdr|dispersion|rank",
    "(row|grand|base)?(total|sum|mean|median|average|avg|min|max)(s|expr.*|counts?|reads)?",
    # Mass spectrometry.
    "(average)?(rt|ri|ccs|mz)(min|max|med|sec|s)?|(exact|neutral|mono.*|calc.*)?(mass|mw)(k?da)?",
    "mol(ecular)?weight.*|(precursor)?charge|(comp|chem|lib|chrolibentry)id|.*sortorder|cas|npeaks",
    "(n|no|num|number)(of)?(unique|razor|proteotypic|all)?(pep|prot|psm|seq|spectr|aa)[a-z]*",
    "[a-z]*coverage[a-z]*",
    "(razor|unique)+peptides|psms?|aas|pep|reverse|(potential)?contaminant|proteotypic|lod",
    "onlyidentifiedbysite|sequencelengths?|msmscount|missingfreq|row(ion|number|identity).*",
)


def describes_features(heading: str) -> bool:
    """Whether a column is an annotation, in a table that is known to have features in its rows."""
    if len(heading) == 1:
        return False  # limma's t and B are told by their neighbours; samples are called so too.
    tests = (marks_features, _describes_features, names_places, names_starts, names_ends)
    return any(test(heading) for test in tests)


marks_samples = _headings(
    "condition|treatment|sex|gender|batch|diagnosis|genotype|timepoint|sampletype|samplegroup",
    "(injection|run)order",
)
names_groups = _headings("label|class|group|factors?")
"""MetaboAnalyst's row or column of groups, which may be coded as numbers."""
describes_samples = _headings(
    "age|sex|gender|bmi|time|day|visit|dose|replicate|plate|well|order|injection|phenotype"
)
names_summaries = _headings("(grand|row|col|column)?(totals?|sums?|means?|average)")
_STATISTIC = "totals?|sums?|means?|average|avg|median|min|max"
_STATISTIC += "|sd|st(d|andard)?dev(iation)?|std|sem|cv"
names_statistics = _headings(
    f"(grand|row|col|column)?({_STATISTIC})|count|variance|m(in|ax)imum",
    "lib(rary)?size|total(reads|counts?)|(seq|sequencing|read)?depth|ncountrna",
    "(max|plate|[lu])?lo[dq]|missingdatafreq|normalization",  # The foot of Olink's wide export.
)
_STATISTIC_WORD = re.compile(
    r"%|^(n|q1|q3|iqr|range|mad|rsd|geomean)$"
    rf"|(?<![^\W_])({_STATISTIC}|percent|rate|missing|detected)(?![^\W_])",
    re.IGNORECASE,
)
_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z][a-z])")
"""Between the words of NumMissing."""
is_summary_anywhere = re.compile(r"(Sub|Grand )?[Tt]otal|[Mm]ean|[Mm]edian|[Aa]verage").fullmatch
"""No gene and no sample is called so."""


def speaks_of_statistic(label: str) -> bool:
    """As 'success %' and 'Mean of controls' do, but 'Total cholesterol' too."""
    return names_statistics(label) or bool(_STATISTIC_WORD.search(_JOINT.sub(" ", label)))


SAMPLE_SHEETS: tuple[str, ...]
SAMPLE_SHEETS = ("covariates", "samples", "metadata", "sample sheet", "sample info", "clinical")
SAMPLE_SHEETS += ("sample metadata", "phenotypes", "phenotype", "design", "colData")

COUNTING_SUMMARY = re.compile(
    r"X?__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"  # htseq-count
    r"|no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique"  # before 0.5.4
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"  # STAR
    r"|UNMAPPED|UNINTEGRATED|UNGROUPED"  # HUMAnN
)
FOOTNOTE = re.compile(r"^[*\u2020]|^(?i:notes?|source|abbreviations)\b|: |( \S+){3}")
DATE_FOR_GENE = re.compile(r"\d\d?-(Mar|Sep|Oct|Dec)$")
"""What Excel makes of MARCH1 and SEPT2."""
DECOY = re.compile(r"(REV|CON)__")
"""MaxQuant's reversed sequences and contaminants."""

RANKS = {"kingdom": "kd", "phylum": "p", "class": "c", "order": "o", "family": "f"}
RANKS |= {"genus": "g", "species": "s", "strain": "t"}
"""The letters by which a lineage marks each rank, as in ``k__Bacteria|p__Firmicutes``."""

FEATURE_LABEL = re.compile(
    r"ENS[A-Z]*[GTP]\d{6,}|[NX][MRP]_\d{5,}|cg\d{8}|rs\d{3,}|ILMN_\d+|\w+_at$|A_\d\d_P\d+"
    r"|(?i:z?otu|asv)_?\d+$|[dkpcofgs]__\w|[a-z]{3}-(?i:mir|let)-|HMDB\d+|FBgn\d+|WBGene\d+"
    r"|AT[1-5]G\d{5}|chr\w+[:_-]\d+|OID\d{5}|[OPQ]\d[A-Z\d]{3}\d(;|-\d+$)|(sp|tr)\|"
    r"|(?i:unclassified|unassigned)$"
)
SAMPLE_LABEL = re.compile(
    r"GSM\d{4,}|[SED]R[RXS]\d{5,}|SAM[NED]A?\d{6,}|(?i:tcga|target|gtex)[-._]\w+[-._]\w"
    r"|ACH[-.]\d{6}|(HG|NA)\d{5}$|[ACGT]{14,18}[-.]\d+$|(?i:sample|patient|subject|donor)[-_. ]?\d"
    r"|.*\.(?i:bam|cram|cel|mzx?ml|raw|wiff|fastq)\b"
)
LIKE_A_SAMPLE = re.compile(r"(?i:s|ctrl|control|case|tumou?r|normal|wt|ko|rep)[-_. ]?\d")
"""Too common among features to settle anything, but enough to raise a doubt."""
COMMON_GENES = {"A1BG", "A2M", "ACTB", "GAPDH", "TP53", "EGFR", "MYC", "ALB", "B2M", "PTEN", "ESR1"}
COMMON_GENES |= {"AAAS", "AACS", "TSPAN6", "DPM1", "XKR4", "GNAI3", "DDX11L1", "WASH7P", "BRCA1"}

FILE_ENDING = re.compile(
    r"([._]?Aligned.*out|[._-](sorted|sort|dedup|markdup))*"
    r"\.(bam|sam|cram|cel|mzx?ml|raw|wiff|d|dia|htrms|cdf|fastq|fq)(\.gz)?$",
    re.IGNORECASE,
)

SPEAKS_OF_QUANTITY = re.compile(r"intensity|quantity|abundance|area|height|ibaq|avg_")
"""A quick test that every match of `QUANTITIES` passes, in lower case."""
QUANTITIES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"LFQ[ .]intensity[ .](.+)",  # MaxQuant
        r"Reporter[ .]intensity[ .]corrected[ .](.+)",
        r"(.+)[ .]MaxLFQ[ .]Intensity",  # FragPipe
        r"(?:\[\d+\] |X\.\d+\.\.)?(.+?)\.(?:PG|PEP|EG)\.(?:Total)?Quantity.*",  # Spectronaut
        r"Abundances \(Normalized\):? (.+)",  # Proteome Discoverer
        r"Abundance: (.+)",
        r"(.+?)[ .](?:filtered )?Peak[ .]area",  # MZmine
        r"(.+?)[ .](?:filtered )?Peak[ .]height",
        r"datafile:(.+):area",
        r"Area: (.+?)(?: \(F\d+\))?",  # Compound Discoverer
        r"Intensity[ .](.+)",
        r"(.+?)(?<!Unique)(?<!Total)[ .]Intensity",
        r"iBAQ[ .](?!peptides)(.+)",
        r"(.+)\.AVG_(?:Signal|Beta)",  # GenomeStudio
    )
]
"""Columns that hold one quantity of one sample, whose name is the group; the best come first."""
names_quantities = _headings(
    "tpm|fpkm|rpkm|numreads|(est|expected|raw|read|normalized)?counts?|isopct|scaledestimate",
    "((tpm|fpkm|fpkmuq)?unstranded)|stranded(first|second)|relativeabundance|betavalue",
    "readspermillionmirnamapped|value|expression|abundance",
)
"""The columns of a file that holds one sample: Salmon, kallisto, RSEM, the GDC, MetaPhlAn."""

LONG: dict[str, tuple[str, ...]] = {
    "sample": ("sample", "sampleid", "samplename", "run", "rfilename", "filename", "replicatename"),
    "feature": ("feature", "featureid", "olinkid", "proteingroup", "pgproteingroups", "geneid"),
    "value": ("value", "npx", "pgmaxlfq", "pgquantity", "abundance", "expression", "intensity"),
    "view": ("view", "modality", "omic", "omics", "layer"),
}
"""The headings of a long table, the best first: MOFA's, Olink's, DIA-NN's and Spectronaut's."""
LONG["feature"] += ("assay", "variable", "otu")
LONG["value"] += ("count", "counts", "tpm", "concentration", "area", "measurement")
