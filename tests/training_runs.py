"""Training without the references, for tests."""

from risdfrc.agents import runs
from risdfrc.agents.train import Observer, learn, training_session
from risdfrc.agents.trainer import make_trainer

LATEST_IS_BEST = Observer(lambda agent, steps, metrics: {"sinr_db": steps, "raw_feasible": 0}, lambda steps: None)


def new_model(training, *tasks):
    trainer = make_trainer(training, tasks)
    model = trainer.build_model()
    trainer.prepare(model)
    return model, trainer


def train(folder, training, tasks, observer=LATEST_IS_BEST, expert=None):
    trainer = make_trainer(training, tasks)
    if not (folder / runs.SETTINGS).exists():
        runs.write_settings(folder, training, tasks[0].interface)
    with training_session(folder, training.threads):
        learn(folder, trainer, trainer.build_model(), observer, expert)
    return folder
