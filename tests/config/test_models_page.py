"""docs/models.md, followed from a data frame to ranks with their own rows."""

import manual
import numpy as np
import pandas as pd
import pytest
from launch import mpirun
from sklearn.linear_model import Lasso, LogisticRegression


@pytest.mark.launches
def test_the_models_are_those_of_scikit_learn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    found = manual.follow("models.md")
    homes, features = found["homes"], ["area", "age"]
    assert (
        "features area, age; a free intercept; label band; classes cheap, dear, fair"
        in capsys.readouterr().out
    )

    lasso = Lasso(0.03 / homes.trust.mean(), tol=1e-12)
    lasso.fit(homes[[*features, "noise"]], homes.price, homes.trust)
    coefficients = found["result"].to_pandas()
    assert coefficients.to_numpy() == pytest.approx([*lasso.coef_, lasso.intercept_], abs=1e-5)
    assert coefficients.round(1).to_dict() == {"area": 3, "age": -2, "noise": 0, "intercept": 10}

    model = LogisticRegression(solver="newton-cg", tol=1e-10).fit(homes[features], homes.band)
    bands = pd.read_csv("bands.csv", index_col=0)
    assert list(bands.columns) == list(model.classes_)
    assert bands.loc[features].to_numpy() == pytest.approx(model.coef_.T, abs=1e-4)
    assert np.ptp(bands.loc["intercept"] - model.intercept_) < 1e-4

    done = mpirun(2, "local.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    printed = [float(line.split()[1]) for line in done.stdout.splitlines()[:3]]
    model.fit(homes[features], homes.band == "dear")
    assert printed == pytest.approx([*model.coef_[0], *model.intercept_], abs=1e-3)
